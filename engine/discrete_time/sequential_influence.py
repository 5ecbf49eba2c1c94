"""tmle's influence values, in the symbols of `sequential.py`.

influence = [ Q(1) - risk + sum over k of W(k) (Z(k) - Q(k)) + sum over k of V(k) (Q(k+1) - M(k)) ] / n

With V(0) = 1, and Q(k) = e(k) + h1 + (1 - h1 - h2) M(k), each row of period k adds

(V(k-1) - W) e(k)  +  (V(k-1) h1 + W (Y - h1))  +  (V(k-1) (1 - h1 - h2) + W (h1 + h2 - Y - D) - V(k)) M(k)

That is linear in b(k), so matrix products serve every horizon.
"""

from dataclasses import dataclass

import numpy as np

from dr_engine.discrete_time.models import Course
from dr_engine.discrete_time.sequential import SequentialSums, steps_of
from dr_engine.discrete_time.stretches import stretches
from dr_engine.inference.influence import Targets


@dataclass(frozen=True)
class Solution:
    """The estimate's recursion, solved for each target."""

    b: np.ndarray  # (periods, u + 2, targets)
    value: np.ndarray  # (targets,)
    size: float  # n


def solution_of(sums: SequentialSums, targets: Targets) -> Solution:
    steps, loadings = steps_of(sums, "tmle"), targets.loadings
    b = np.zeros((len(loadings) + 1, steps.source.shape[-1], loadings.shape[1]))
    for k in reversed(range(len(loadings))):
        b[k] = steps.carry[0, k] @ b[k + 1] + np.outer(steps.source[0, k], loadings[k])
    return Solution(b[:-1], steps.start[0] @ b[0], sums.start[0, 0])


def targeted_influence(course: Course, solution: Solution) -> np.ndarray:
    """(subjects, targets)."""
    total = np.zeros((len(course.last), len(solution.value)))
    for part in stretches(course, 0, np.arange(len(total))):
        b = solution.b[part.periods]
        added = part.u.predictions(part.v_before * part.surviving[:-1] + part.w * part.excess - part.v, b[:, 2:])
        added += b[:, 0].T @ (part.v_before - part.w)
        added += b[:, 1].T @ (part.v_before * part.u.h1 + part.w * part.residual)
        total[part.subjects] += added.T
    return (total - solution.value) / solution.size
