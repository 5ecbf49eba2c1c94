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
from collections.abc import Iterator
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
