"""tmle's influence values, in the symbols of `sequential.py`.

influence = [ Q(1) - risk + sum over k of W(k) (Z(k) - Q(k)) + sum over k of V(k) (Q(k+1) - M(k)) ] / n

With V(0) = 1, and Q(k) = e(k) + h1 + (1 - h1 - h2) M(k), each row of period k adds

(V(k-1) - W) e(k)  +  (V(k-1) h1 + W (Y - h1))  +  (V(k-1) (1 - h1 - h2) + W (h1 + h2 - Y - D) - V(k)) M(k)

That is f(k)'b(k), where f(k) does not depend on the horizon. So, just as for the risk, one walk forwards serves every
horizon: a(k) = f(k) + carry(k-1)' a(k-1), and period k adds a(k)' source(k). With more columns than periods it is
quicker to carry the sources back, and to apply them to each f(k).

In another population V(0) is the membership m, which also multiplies the risk, and n is the sum of m.

Where a strategy gives treatment at random, the terms in V(k-1) are means over its levels.

The formula takes the weights to add up to the n x reach(k) whom they stand for. The estimate uses weighted means, and
does not care. So where they clearly do not add up, as can happen with pooled trials, W and V are scaled until they do.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dr_engine.discrete_time.estimators.stretches import PeriodChunk, period_chunks
from dr_engine.discrete_time.estimators.sums import WholeGroup
from dr_engine.discrete_time.fitted_panel import FittedRows
from dr_engine.inference.product_limit import ratio


def influence(rows: FittedRows, _: object, group: WholeGroup) -> np.ndarray:
    """(units, estimands)."""
    assert group.steps
    carry, source, loadings = group.steps.carry[0], group.steps.source[0], group.estimands.loadings
    parts = list(period_chunks(rows, 0, np.arange(len(rows.last)), for_products=False))
    if group.off_balance:
        parts = [_in_balance(part, group) for part in parts]
    subjects = parts[0].subjects
    kept = np.append([0, 1], 2 + np.argsort(parts[0].u.order))  # f(k) has the steady columns of U before the others
    walk = _backwards if len(kept) > len(source) else _forwards
    added = walk(_contributions(parts), carry[:, kept][:, :, kept], source[:, kept], len(subjects))
    total = np.empty((len(subjects), loadings.shape[1]))
    total[subjects] = added.T @ loadings
    return (total - rows.weights.members.T * (group.steps.added[0] @ loadings)) / group.size


def _contributions(parts: Sequence[PeriodChunk]) -> Iterator[np.ndarray]:
    """Each period's f(k), as (u + 2, subjects), for the leading subjects who may still arrive."""
    for part in parts:
        steady, received, *others = 2 + len(part.u.steady), *part.levels  # the first level is the row's own
        h1 = sum(level.chance[:-1] * level.u.h1 for level in part.levels)
        of_e, of_one = part.v_before - part.w, part.v_before * h1 + part.w * part.residual
        of_m = part.v_before * received.surviving[:-1] + part.w * part.excess - part.v
        f = np.empty((2 + len(part.u.order), len(part.subjects)))
        for i in range(len(of_e)):
            f[0], f[1] = of_e[i], of_one[i]
            np.multiply(of_m[i], received.u.steady, out=f[2:steady])
            np.multiply(of_m[i], received.u.moving[i], out=f[steady:])
            for level in others:
                factor = part.v_before[i] * level.surviving[i]
                f[2:steady] += factor * level.u.steady
                f[steady:] += factor * level.u.moving[i]
            yield f


def _forwards(contributions: Iterable[np.ndarray], carry: np.ndarray, source: np.ndarray, subjects: int) -> np.ndarray:
    """What each period adds, as (periods, subjects)."""
    a, added = np.zeros((source.shape[1], subjects)), np.empty((len(source), subjects))
    for k, f in enumerate(contributions):
        a[:, : f.shape[1]] += f
        added[k] = source[k, :2] @ a[:2]  # the rest of a source is 0
        a = carry[k].T @ a
    return added


def _backwards(contributions: Iterable[np.ndarray], carry: np.ndarray, source: np.ndarray, subjects: int) -> np.ndarray:
    """The same. Row t of `reach[k]` is carry(k) ... carry(k + t - 1) source(k + t)."""
    reach = [source[-1:]]
    for k in reversed(range(len(source) - 1)):
        reach.append(np.vstack([source[k], reach[-1] @ carry[k].T]))
    added = np.zeros((len(source), subjects))
    for k, f in enumerate(contributions):
        added[k:, : f.shape[1]] += reach[-1 - k] @ f
    return added


def _in_balance(part: PeriodChunk, group: WholeGroup) -> PeriodChunk:
    assert group.steps and group.sums.regressions
    sums, stood_for = group.sums.regressions, group.size * group.steps.reach[0]
    of_w = ratio(stood_for, sums.w_total[0])[:, None]
    of_v = np.concatenate([[1], ratio(stood_for[1:], sums.v_now[0, :-1, 0]), [0]])[:, None]  # from V(0) on
    now = part.periods
    return replace(part, w=part.w * of_w[now], v=part.v * of_v[1:][now], v_before=part.v_before * of_v[:-1][now])
