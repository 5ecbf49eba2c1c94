"""tmle's influence values, in the symbols of `sequential.py`.

influence = [ Q(1) - risk + sum over k of W(k) (Z(k) - Q(k)) + sum over k of V(k) (Q(k+1) - M(k)) ] / n

With V(0) = 1, and Q(k) = e(k) + h1 + (1 - h1 - h2) M(k), each row of period k adds

(V(k-1) - W) e(k)  +  (V(k-1) h1 + W (Y - h1))  +  (V(k-1) (1 - h1 - h2) + W (h1 + h2 - Y - D) - V(k)) M(k)

That is f(k)'b(k), where f(k) does not depend on the horizon. So, just as for the risk, one walk forwards serves every
horizon: a(k) = f(k) + carry(k-1)' a(k-1), and period k adds a(k)' source(k).

In another population V(0) is the membership m, which also multiplies the risk, and n is the sum of m.

Where a strategy gives treatment at random, the terms in V(k-1) are means over its levels.

The formula takes the weights to add up to the n x reach(k) whom they stand for. The estimate uses weighted means, and
does not care. So where they clearly do not add up, as can happen with pooled trials, W and V are scaled until they do.
"""

from dataclasses import replace

import numpy as np

from dr_engine.discrete_time.estimators.stretches import Stretch, stretches
from dr_engine.discrete_time.estimators.sums import WholeGroup
from dr_engine.discrete_time.fitted_panel import FittedRows
from dr_engine.inference.product_limit import ratio


def influence(rows: FittedRows, _: object, group: WholeGroup) -> np.ndarray:
    """(units, targets)."""
    assert group.steps
    carry, source, loadings = group.steps.carry[0], group.steps.source[0], group.targets.loadings
    parts = list(stretches(rows, 0, np.arange(len(rows.last))))
    if group.off_balance:
        parts = [_in_balance(part, group) for part in parts]
    subjects, steady = parts[0].subjects, len(parts[0].u.steady)
    kept = np.append([0, 1], 2 + np.argsort(parts[0].u.order))  # a(k) has the steady columns of U before the others
    a, added = np.zeros((len(kept), len(subjects))), np.empty((len(source), len(subjects)))
    for part in parts:
        h1 = sum(level.chance[:-1] * level.u.h1 for level in part.levels)
        of_e, of_one = part.v_before - part.w, part.v_before * h1 + part.w * part.residual
        of_m = [part.v_before * level.surviving[:-1] for level in part.levels]
        of_m[0] += part.w * part.excess - part.v  # the first level is the row's own
        for i, k in enumerate(range(part.periods.start, part.periods.stop)):
            arrived = a[:, : len(part.subjects)]
            arrived[0] += of_e[i]
            arrived[1] += of_one[i]
            for factor, level in zip(of_m, part.levels, strict=True):
                arrived[2 : 2 + steady] += factor[i] * level.u.steady
                arrived[2 + steady :] += factor[i] * level.u.moving[i]
            added[k] = source[k, :2] @ a[:2]  # the rest of a source is 0
            a = carry[k][kept][:, kept].T @ a
    total = np.empty((len(subjects), loadings.shape[1]))
    total[subjects] = added.T @ loadings
    return (total - rows.weights.members.T * (group.steps.added[0] @ loadings)) / group.size


def _in_balance(part: Stretch, group: WholeGroup) -> Stretch:
    assert group.steps and group.sums.regressions
    sums, stood_for = group.sums.regressions, group.size * group.steps.reach[0]
    of_w = ratio(stood_for, sums.w_total[0])[:, None]
    of_v = np.concatenate([[1], ratio(stood_for[1:], sums.v_now[0, :-1, 0]), [0]])[:, None]  # from V(0) on
    now = part.periods
    return replace(part, w=part.w * of_w[now], v=part.v * of_v[1:][now], v_before=part.v_before * of_v[:-1][now])
