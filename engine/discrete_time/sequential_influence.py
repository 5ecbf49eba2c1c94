"""tmle's influence values, in the symbols of `sequential.py`.

influence = [ Q(1) - risk + sum over k of W(k) (Z(k) - Q(k)) + sum over k of V(k) (Q(k+1) - M(k)) ] / n

With V(0) = 1, and Q(k) = e(k) + h1 + (1 - h1 - h2) M(k), each row of period k adds

(V(k-1) - W) e(k)  +  (V(k-1) h1 + W (Y - h1))  +  (V(k-1) (1 - h1 - h2) + W (h1 + h2 - Y - D) - V(k)) M(k)

That is f(k)'b(k), where f(k) does not depend on the horizon. So, just as for the risk, one walk forwards serves every
horizon: a(k) = f(k) + carry(k-1)' a(k-1), and period k adds a(k)' source(k).
"""

from dataclasses import dataclass

import numpy as np

from dr_engine.discrete_time.models import Course
from dr_engine.discrete_time.sequential import SequentialSums, steps_of
from dr_engine.discrete_time.stretches import stretches
from dr_engine.inference.influence import Targets


@dataclass(frozen=True)
class Solution:
    """The estimate's recursion, and the targets that are read off it."""

    carry: np.ndarray  # (periods, u + 2, u + 2)
    source: np.ndarray  # (periods, u + 2)
    loadings: np.ndarray  # (periods, targets)
    value: np.ndarray  # (targets,)
    size: float  # n


def solution_of(sums: SequentialSums, targets: Targets) -> Solution:
    steps = steps_of(sums, "tmle")
    value = steps.added()[0] @ targets.loadings
    return Solution(steps.carry[0], steps.source[0], targets.loadings, value, sums.start[0, 0])


def targeted_influence(course: Course, solution: Solution) -> np.ndarray:
    """(subjects, targets)."""
    parts = list(stretches(course, 0, np.arange(len(course.last))))
    subjects, steady = parts[0].subjects, len(parts[0].u.steady)
    kept = np.append([0, 1], 2 + np.argsort(parts[0].u.order))  # a(k) has the steady columns of U before the others
    a, added = np.zeros((len(kept), len(subjects))), np.empty((len(solution.source), len(subjects)))
    for part in parts:
        of_e, of_one = part.v_before - part.w, part.v_before * part.u.h1 + part.w * part.residual
        of_m = part.v_before * part.surviving[:-1] + part.w * part.excess - part.v
        for i, k in enumerate(range(part.periods.start, part.periods.stop)):
            arrived = a[:, : len(part.subjects)]
            arrived[0] += of_e[i]
            arrived[1] += of_one[i]
            arrived[2 : 2 + steady] += of_m[i] * part.u.steady
            arrived[2 + steady :] += of_m[i] * part.u.moving[i]
            added[k] = solution.source[k, :2] @ a[:2]  # the rest of a source is 0
            a = solution.carry[k][kept][:, kept].T @ a
    total = np.empty((len(subjects), len(solution.value)))
    total[subjects] = added.T @ solution.loadings
    return (total - solution.value) / solution.size
