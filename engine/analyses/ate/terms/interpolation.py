"""Chebyshev interpolation in the risk scores, in place of a recursion for every subject.

Within a stratum, a subject's F(tau), Q(u) and 1/G(u) depend on it only through its risk scores r = exp(x'b), one for
each Cox model, and smoothly so. Any such function f is therefore

    f(r) = sum over nodes j of L_j(r) f(r_j),   to within ERROR_BOUND

where the nodes r_j are a product grid of Chebyshev points, and L_j is the product of each axis's Lagrange polynomial.
The recursions over time then run at the nodes alone: nodes x times + subjects x nodes, instead of subjects x times.

Subjects are split into boxes of similar scores. In each, the error bound sets the number of nodes on each axis; a box
with too few subjects to repay its nodes is computed directly.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from numpy.polynomial import chebyshev

from dr_engine.models.design_matrix import chunks

ERROR_BOUND = 1e-10
_FEWEST_NODES, _MOST_NODES, _FEWEST_TIMES = 4, 16, 12
_MOST_CENSORING_NODES = 256  # of all the reasons together, which are held at once
_DIRECT_CELLS, _NODE_CELLS = 2**19, 2**22


@cache
def _lagrange(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes on [-1, 1], and the Chebyshev coefficients of their Lagrange polynomials and of the derivatives."""
    nodes = chebyshev.chebpts1(count)
    coefficients = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    return nodes, coefficients, np.vstack([chebyshev.chebder(coefficients), np.zeros(count)])


@dataclass(frozen=True)
class Axis:
    """One model's scores within a box: `count` nodes on `centre` plus or minus `half`."""

    centre: float
    half: float
    count: int

    @property
    def nodes(self) -> np.ndarray:
        return self.centre + self.half * _lagrange(self.count)[0]

    def weights(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """L_j at each score, and its derivative in the log score, both as (nodes, scores)."""
        _, coefficients, derivatives = _lagrange(self.count)
        basis = chebyshev.chebvander((scores - self.centre) / self.half, self.count - 1).T
        return coefficients.T @ basis, derivatives.T @ basis * (scores / self.half)


class Lattice:
    """Some of the nodes of a product of axes; `positions` and their `scores` are (axes, nodes)."""

    def __init__(self, axes: list[Axis], positions: np.ndarray) -> None:
        self._positions = positions
        self.scores = np.array([axis.nodes[where] for axis, where in zip(axes, positions, strict=True)])

    def weights(
        self, along: list[tuple[np.ndarray, np.ndarray]], chosen: slice, slope: int | None = None
    ) -> np.ndarray:
        """L_j as (nodes, chosen subjects), from each `Axis.weights`; with `slope`, its derivative along that axis."""
        factors = []
        for axis, ((weights, derivatives), where) in enumerate(zip(along, self._positions, strict=True)):
            factors.append((derivatives if axis == slope else weights)[:, chosen][where])
        return reduce(np.multiply, factors)


def lattices(axes: list[Axis], times: int) -> Iterator[Lattice]:
    """All the nodes, a bounded number at a time; every result is linear in them."""
    positions = np.indices([axis.count for axis in axes]).reshape(len(axes), -1)
    for chunk in chunks(positions.shape[1], min(max(times, 2**12), _NODE_CELLS // 32), _NODE_CELLS):
        yield Lattice(axes, positions[:, chunk])


def whole_lattice(axes: list[Axis]) -> Lattice:
    return Lattice(axes, np.indices([axis.count for axis in axes]).reshape(len(axes), -1))


def boxes(
    scores: np.ndarray, jumps: np.ndarray, stays: np.ndarray | None = None, causes: int | None = None
) -> Iterator[tuple[np.ndarray, list[Axis] | None]]:
    """Groups of subjects, each with its axes, or with None for the direct sum.

    `scores` is (models, subjects) and `jumps` (times + 1, models). With `stays` (subjects,), the number of
    times that each stays uncensored, the models after the `causes` are of censoring. A box that needs too many nodes
    is halved.
    """
    total, largest = np.cumsum(jumps, 0), np.maximum.accumulate(jumps, 0)
    causes = causes or len(scores)
    pending, direct = [np.arange(scores.shape[1])], []
    while pending:
        members = pending.pop()
        if len(jumps) <= _FEWEST_TIMES or len(members) <= 2 * _FEWEST_NODES**causes:
            direct.append(members)
            continue
        low, high = scores[:, members].min(1), scores[:, members].max(1)
        centre = (low + high) / 2
        half = np.maximum((high - low) / 2, centre / 100)  # the derivative needs some width
        counts = [_node_count(half[c], total[-1, c], 0.0) for c in range(causes)]
        if (centre + half)[:causes] @ largest[-1, :causes] > 2:  # S could then grow, which the bound ignores
            counts[int(np.argmax(half[:causes] * largest[-1, :causes]))] = _MOST_NODES + 1
        last = 0 if stays is None else stays[members].max()
        for c in range(causes, len(scores)):
            room = 1 - (centre + half)[c] * largest[last, c]  # the distance to the pole at G = 0
            counts.append(
                _node_count(half[c], total[last, c] / room, largest[last, c] / room) if room > 0.1 else _MOST_NODES + 1
            )
        widest, of_censoring = int(np.argmax(counts)), math.prod(counts[causes:])
        few_enough = counts[widest] <= _MOST_NODES and of_censoring <= _MOST_CENSORING_NODES
        if few_enough and len(members) > 2 * math.prod(counts[:causes]):
            axes = [Axis(*each) for each in zip(centre, half, counts, strict=True)]
            yield from ((members[chunk], axes) for chunk in chunks(len(members), of_censoring, _NODE_CELLS))
        elif few_enough or high[widest] - low[widest] <= centre[widest] / 50:
            direct.append(members)
        else:
            lower = scores[widest, members] <= centre[widest]
            pending += [members[lower], members[~lower]]
    members = np.concatenate(direct) if direct else np.empty(0, int)
    for chunk in chunks(len(members), len(jumps), _DIRECT_CELLS):
        yield members[chunk], None


def _node_count(half: float, hazard: float, pole: float) -> int:
    """The fewest nodes whose error, 2 (half/2)^m / m! x the m-th derivative, is within the bound.

    A product of (1 - score x jump) has an m-th derivative of at most hazard^m. Its inverse has at most
    hazard (hazard + pole) (hazard + 2 pole)..., times its own growth across the box.
    """
    bound = 2 * (math.exp(min(2 * half * hazard, 200)) if pole else 1 + hazard * half)
    for count in range(1, _MOST_NODES + 1):
        bound *= half / 2 * (hazard + (count - 1) * pole) / count
        if bound < ERROR_BOUND and count >= _FEWEST_NODES:
            return count
    return _MOST_NODES + 1


# Sums over each subject's own times of Q(u) dH(u), when both factors are interpolated.
#
# A subject's Q and dH are weighted sums over the event nodes and the censoring nodes. So its sum up to any time
# is a bilinear form in one running (event nodes x censoring nodes) matrix, which all subjects share:
#
# sum over u <= t of Q(u) dH(u) = L' M(t) L*,   M(t) = sum over u <= t of Q_nodes(u) dH_nodes(u)'
#
# H is 1/G, and L and L* are the subject's interpolation weights on the event and the censoring nodes.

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
