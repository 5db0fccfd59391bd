"""The parts of a tree to which a datum can belong."""

from enum import Enum


class Home(Enum):
    """The nodes at which a datum has a meaning."""

    EDGES = "the edge into every node but the root"
    NODES = "every node"
    STATES = "every node but the root"
    INPUTS = "every nonleaf node"
    LEAVES = "the leaves"
    ROOT = "the root"

    def stages(self, horizon: int) -> range:
        """Give the stages of those nodes."""
        if self is Home.ROOT:
            return range(1)
        first = {Home.EDGES: 1, Home.STATES: 1, Home.LEAVES: horizon}.get(self, 0)
        return range(first, horizon if self is Home.INPUTS else horizon + 1)
