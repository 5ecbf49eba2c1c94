"""Risk and censoring recursions for any set of risk scores, and their derivatives in the baseline jumps.

With h1(u) and h2(u) each cause's baseline jump x its risk score, and lam(u) the same for censoring:

S(u) = prod over v <= u of (1 - h1(v) - h2(v))          G(u) = prod over v <= u of (1 - lam(v))
Q(u) = (F(tau) - F(u)) / S(u) = h1(u+1) + (1 - h1(u+1) - h2(u+1)) Q(u+1), backwards from Q(tau) = 0

Arrays are (times + 1, scores): row 0 is before the first time, and has no jump. The scores may be
subjects' own, or the nodes from which subjects' values are interpolated.
"""

import numpy as np


def scan(factor: np.ndarray, inflow: np.ndarray) -> np.ndarray:
    """x[t] = factor[t] x[t-1] + inflow[t] down the rows, with no division, so a factor of 0 is harmless."""
    length, width = inflow.shape
    if width >= 512 or length <= 16:
        running = inflow.copy()
        for t in range(1, length):
            running[t] += factor[t] * running[t - 1]
        return running
    # A long, narrow scan is cut into runs that advance together, and are then linked.
    size = int(np.ceil(np.sqrt(length)))
    carried, running = np.zeros((2, -(-length // size), size, width))
    carried.reshape(-1, width)[:length], running.reshape(-1, width)[:length] = factor, inflow
    for t in range(1, size):
        running[:, t] += carried[:, t] * running[:, t - 1]
        carried[:, t] *= carried[:, t - 1]
    for run in range(1, len(running)):
        running[run] += carried[run] * running[run - 1, -1]
    return running.reshape(-1, width)[:length]


class Events:
    """`jumps` is (times + 1, causes) and `scores` (causes, n); the first cause is that of interest."""

    def __init__(self, jumps: np.ndarray, scores: np.ndarray) -> None:
        self.jumps, self.scores = jumps, scores
        self.staying = 1 - jumps @ scores

    def remaining(self, end: int) -> np.ndarray:
        """Q(u) = (F(tau) - F(u)) / S(u), where `end` times are at or before tau. Q(0) is F(tau)."""
        remaining_risk = np.zeros_like(self.staying)
        if end:
            remaining_risk[:end] = scan(self.staying[end:0:-1], self.jumps[end:0:-1, :1] * self.scores[0])[::-1]
        return remaining_risk

    def carried(self, inflow: np.ndarray) -> np.ndarray:
        """W(u) = sum over v <= u of inflow(v) S(u)/S(v)."""
        return scan(self.staying, inflow)

    def increments(self, carried: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What each time adds to the weighted total of sum over u of inflow(u) Q(u), as (weights, times + 1)."""
        added = np.zeros((len(weights), len(carried)))
        added[:, 1:] = (weights * self.scores[0]) @ carried[:-1].T * self.jumps[1:, 0]
        return added

    def gradients(
        self, carried: np.ndarray, remaining: np.ndarray, end: int, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """That sum's derivative in each log score (causes, n), and its total's in each jump (weights, causes, times).

        A cause's hazard at u takes W(u-1) Q(u) away; that of interest also adds W(u-1).
        """
        before = carried[:end]
        lost = before * remaining[1 : end + 1]
        by_log_score = -self.jumps[1 : end + 1].T @ lost
        by_log_score[0] += self.jumps[1 : end + 1, 0] @ before
        by_jump = np.zeros((len(weights), len(self.scores), len(carried)))
        by_jump[:, :, 1 : end + 1] = -(weights[:, None] * self.scores) @ lost.T
        by_jump[:, 0, 1 : end + 1] += (weights * self.scores[0]) @ before.T
        return by_log_score * self.scores, by_jump


class Censoring:
    """`inverse` is 1/G, and `growth` its increments. Past `stays` a score has left, and 1/G is held.

    `jumps` is (times + 1, reasons) and `scores` (reasons, n). G is the product of each reason's.
    """

    def __init__(self, jumps: np.ndarray, scores: np.ndarray, stays: np.ndarray | int) -> None:
        self.jumps, self.scores = jumps, scores
        self._present = np.arange(len(jumps))[:, None] <= stays
        self._factors = 1 / (1 - jumps.T[:, :, None] * scores[:, None] * self._present)
        self.inverse = np.cumprod(self._factors.prod(0), 0)
        self.growth = np.diff(self.inverse, axis=0, prepend=1.0)

    def gradients(self, by_inverse: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a sum's derivative in 1/G to those in each log score (reasons, n) and, weighted, in each jump."""
        by_hazard = np.cumsum((by_inverse * self.inverse)[::-1], 0)[::-1] * self._present * self._factors
        by_score = (self.jumps.T[:, None] @ by_hazard)[:, 0]
        return by_score * self.scores, (by_hazard @ (weights * self.scores)[:, :, None])[..., 0]


def through_growth(by_growth: np.ndarray) -> np.ndarray:
    """A derivative in the increments of 1/G, as one in 1/G itself."""
    return -np.diff(by_growth, axis=0, append=0.0)
