"""The slope of a loss along the sum of two directions, by central differences that know their own doubt."""

from dataclasses import dataclass

import numpy as np

ACCURACY = 1e-3
LEAST_SLOPE = 0.1
"""A random direction can be nearly flat by chance. Slopes are of order 1 in the units of the clean form."""
STEP = 5e-4
POINTS = np.array([[0, 0], [1, 1], [-1, -1], [4, 4], [-4, -4], [1, 0], [-1, 0], [0, 1], [0, -1]])
"""These are multiples of a step along the two directions: none; both, at two distances; and each alone."""


@dataclass(frozen=True)
class Slope:
    """`doubt` is how far the differences disagree among themselves, through a kink or through noise."""

    difference: float = np.nan
    doubt: float = np.inf

    @classmethod
    def through(cls, losses: np.ndarray, step: float) -> "Slope":
        """Returns the slope from the `losses`, `(9,)`, at `step * POINTS`. A NaN among them leaves it in doubt."""
        ahead = (losses[1::2] - losses[0]) / step
        behind = (losses[0] - losses[2::2]) / step
        short, long, first, second = (ahead + behind) / 2
        bends = ahead - behind
        # One-sided slopes differ by the curvature times the step, or at a kink by a constant. A kink can also be odd
        # along every line, and then shows only in that slopes do not add up.
        doubt = np.abs([short - long / 4, bends[0] - bends[1] / 16, short - first - second]).max()
        return cls(float(short), float(doubt))

    def is_sure(self, accuracy: float) -> bool:
        """Says whether the slope can judge a derivative to this relative `accuracy`."""
        return self.doubt <= self._allowed(accuracy) / 4

    def admits(self, derivative: float, accuracy: float) -> bool:
        return abs(derivative - self.difference) <= self._allowed(accuracy) + self.doubt

    def _allowed(self, accuracy: float) -> float:
        return accuracy * max(abs(self.difference), LEAST_SLOPE)
