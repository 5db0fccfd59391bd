"""The cones: each one's projection, scaling and step length."""

from torchspock.cones.base import Cone, CurvedCone, Linearisation
from torchspock.cones.exponential import Exponential
from torchspock.cones.linear import Nonnegative, Zero
from torchspock.cones.second_order import SecondOrder

__all__ = ["Cone", "CurvedCone", "Exponential", "Linearisation", "Nonnegative", "SecondOrder", "Zero"]
