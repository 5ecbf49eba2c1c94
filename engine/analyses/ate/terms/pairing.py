"""Sums over each subject's own times of Q(u) dH(u), when both factors are interpolated.

A subject's Q and dH are weighted sums over the event nodes and the censoring nodes. So its sum up to any time
is a bilinear form in one running (event nodes x censoring nodes) matrix, which all subjects share:

sum over u <= t of Q(u) dH(u) = L' M(t) L*,   M(t) = sum over u <= t of Q_nodes(u) dH_nodes(u)'

H is 1/G, and L and L* are the subject's interpolation weights on the event and the censoring nodes.
"""

from collections.abc import Callable, Iterator

import numpy as np

RUN_SUBJECTS, _RUN_TIMES = 1024, 32
Shares = Callable[[slice], np.ndarray]  # L for a run of subjects, as (event nodes, subjects)


class Pairing:
    """Subjects are sorted by `stays`, and taken in runs that leave within a few times of each other.

    `growth` (times + 1, censoring nodes) is dH, and `spread` (censoring nodes, subjects) is L*. The others are
    (subjects,): `leaving` is H(T-) for a censored subject and 0 for any other. In the methods, `remaining`
    (times + 1, event nodes) is Q.
    """

    def __init__(
        self, growth: np.ndarray, stays: np.ndarray, weight: np.ndarray, spread: np.ndarray, leaving: np.ndarray
    ) -> None:
        self._growth, self._stays, self._weight, self._spread, self._leaving = (growth, stays, weight, spread, leaving)
        self.own = np.minimum(stays + 1, len(growth) - 1)
        self._runs, first = [], 0
        while first < len(stays):
            end = min(first + RUN_SUBJECTS, int(np.searchsorted(stays, stays[first] + _RUN_TIMES)))
            self._runs.append(slice(first, end))
            first = end

    def _window(self, run: slice) -> tuple[slice, np.ndarray]:
        """The times at which the run's subjects differ, and whether each stays through each."""
        stays = self._stays[run]
        times = np.arange(stays[0] + 1, min(stays[-1] + 2, len(self._growth)))
        return slice(stays[0] + 1, stays[0] + 1 + len(times)), times[:, None] <= stays

    def _martingale(self, run: slice) -> tuple[slice, np.ndarray]:
        """(dN - lam)/G within the window, as (times, subjects)."""
        window, staying = self._window(run)
        exits = np.arange(window.start, window.stop)[:, None] == self._stays[run] + 1
        return window, exits * self._leaving[run] - staying * (self._growth[window] @ self._spread[:, run])

    def _backward(self, shares: Shares) -> Iterator[tuple[slice, np.ndarray, slice, np.ndarray]]:
        """From the last run: its weighted shares, and a span of times stayed by all of it and of later runs."""
        staying = 0.0
        for position in reversed(range(len(self._runs))):
            run = self._runs[position]
            weighted = shares(run) * self._weight[run]
            staying = staying + weighted @ self._spread[:, run].T
            since = self._stays[self._runs[position - 1].start] if position else 0
            yield run, weighted, slice(since + 1, self._stays[run.start] + 1), np.asarray(staying)

    def inflow(self, shares: Shares) -> np.ndarray:
        """The weighted total of (dN - lam)/G that falls on each event node, as (times + 1, nodes)."""
        inflows = np.zeros((len(self._growth), len(shares(slice(0, 1)))))
        for run, weighted, span, staying in self._backward(shares):
            window, martingale = self._martingale(run)
            inflows[window] += martingale @ weighted.T
            inflows[span] -= self._growth[span] @ staying.T
        return inflows

    def by_growth(self, remaining: np.ndarray, shares: Shares) -> np.ndarray:
        """The weighted total's derivative in dH at each censoring node."""
        slopes = np.zeros_like(self._growth)
        for run, weighted, span, staying in self._backward(shares):
            window, present = self._window(run)
            slopes[window] -= (present * (remaining[window] @ weighted)) @ self._spread[:, run].T
            slopes[span] -= remaining[span] @ staying
        return slopes

    def forward(self, remaining: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Each run, its augmentation with each event node's Q (nodes, subjects), and the running matrix."""
        before, done = np.zeros((remaining.shape[1], self._growth.shape[1])), 0
        for run in self._runs:
            span, done = slice(done + 1, self._stays[run.start] + 1), self._stays[run.start]
            before = before + remaining[span].T @ self._growth[span]
            window, martingale = self._martingale(run)
            yield run, remaining[window].T @ martingale - before @ self._spread[:, run], before

    def by_spread(self, run: slice, remaining: np.ndarray, before: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The derivative of minus the sum of Q dH in the run's weights on the censoring nodes."""
        window, present = self._window(run)
        return -before.T @ shares - self._growth[window].T @ (present * (remaining[window] @ shares))
