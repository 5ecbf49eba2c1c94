"""Whom a causal estimate is about. With e(a) the fitted chance of level a,

the tilt h = 1 / the sum of 1/e(a) over some levels, which multiplies every weight
the membership m, which weights every mean of predictions

For those who had one level, h = e(a) and m = 1{A = a}. In the overlap population the sum is over all the levels that
are compared, and m = h. For everyone, both are 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Population:
    """`levels` are the positions of those in the tilt."""

    levels: Sequence[int] = ()

    @property
    def is_overlap(self) -> bool:
        return len(self.levels) > 1

    def tilt(self, inverse_chances: Sequence[np.ndarray]) -> np.ndarray:
        """From 1/e(a) for each of its levels."""
        return 1 / np.sum(inverse_chances, 0)

    def members(self, tilt: np.ndarray, received: np.ndarray) -> np.ndarray:
        """`received` has the positions of the levels that people had."""
        return tilt if self.is_overlap else np.broadcast_to(received == self.levels[0], tilt.shape).astype(float)
