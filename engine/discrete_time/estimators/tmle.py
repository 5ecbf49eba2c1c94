"""ice and tmle: sequential regression, for every horizon from one pass.

The definition is a backward loop. For a horizon t, start from M(t) = 0, and for k = t, t - 1, ..., 1:

1. If k < t, M(k) is the least-squares prediction of Q(k+1) from U(k) = (1, h1, h2, the hazards' columns), on the rows
   that go on. A column is left out if it is aliased, or would make the prediction extrapolate: see `_least_squares`.
   tmle adds the V-weighted mean of Q(k+1) - M(k).
2. Q(k) = h1 + (1 - h1 - h2) M(k).
   tmle adds e(k), the W-weighted mean of Z(k) - Q(k), where Z(k) = Y + (1 - Y - D) M(k).

The risk at t is the mean of Q(1), weighted by the membership m if it is about another population. h1 and h2 are the
modelled hazards of the event and of competing events, which Y and D mark. W(k) weights the rows at risk, and V(k) those
that go on. `tests/dense_trial.py` runs this loop as it stands, and the tests hold this file to it.

The loop would need a pass over the data for each period and horizon. One pass is enough, because it is linear:

- Let beta(k) be the coefficients of M(k) on U(k). Whatever t is, step 2 then says that Q(k) = N(k)'b(k), with the
  columns N(k) = (1, h1, (1 - h1 - h2) U(k)) and the coefficients b(k) = (e(k), 1, beta(k)).
- Let F(k) be the coefficients of each column of N(k+1) on U(k), with tmle's weighted mean in the intercept. Then
      beta(k) = F(k) b(k+1)
      e(k) = the W-weighted mean of (Y - h1) + (h1 + h2 - Y - D) U(k)'beta(k)
- Together, these are b(k) = carry(k) b(k+1) + source(k), where neither carry nor source depends on t. Both need only
  sums of products by period, which `sums_of` collects and `steps_of` solves.
- Unrolling that from b(t+1) = 0, period k adds mean N(1)' carry(1) ... carry(k-1) source(k) to the risk at every
  t >= k. So the whole curve is a cumulative sum.

Where a strategy gives treatment at random, N(k) is its mean over the levels. U(k) and Z(k) - Q(k) keep the row's own.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dr_engine.conventions import limits
from dr_engine.conventions.errors import plural
from dr_engine.discrete_time.estimators.regressors import PeriodChunk, Regressors, period_chunks
from dr_engine.discrete_time.estimators.sums import Regressions, Steps, Sums, WholeGroup
from dr_engine.discrete_time.fitted_panel import FittedRows
from dr_engine.discrete_time.methods import SumsOf, summing
from dr_engine.discrete_time.pooled_models import Models
from dr_engine.inference.failures import MethodFailure
from dr_engine.inference.influence import Estimands
from dr_engine.inference.product_limit import ratio

_ALIASED = 1e-10
_MOST_LEVERAGE = 0.1 + 1e-9  # ten rows for each column gives exactly 0.1, which rounding must not decide


def width_of(models: Models) -> int:
    """The number of columns in U."""
    return 1 + len(models.hazards) + len({column.expression for model in models.hazards for column in model.columns})


def numbers_held(models: Models) -> int:
    """By one replicate's sums."""
    return 3 * models.grid.periods * width_of(models) ** 2


def require_room(models: Models, estimands: Estimands) -> None:
    width = width_of(models)
    if models.grid.periods * width * max(width, estimands.count) > limits.SEQUENTIAL_CELLS:
        raise MethodFailure(
            f"{models.grid.periods:,} periods, {width:,} columns and {plural(len(estimands.at), 'reported time')} are "
            "past the limit of sequential regression. Use a longer --period, fewer terms or fewer times in --at.",
            summing(SumsOf.REGRESSIONS),
        )


def sums_of(rows: FittedRows, multiplicity: np.ndarray) -> Regressions:
    """A panel's sums under `multiplicity` (replicates, subjects)."""
    width, by_period = 1 + len(rows.hazards) + len(rows.columns), (len(multiplicity), rows.outcomes.event.shape[1])
    sums = Regressions(
        arrivals=np.zeros(by_period),
        arrived=np.zeros((*by_period, width, width)),
        going=np.zeros((*by_period, width, width)),
        onward=np.zeros((*by_period, width, width + 2)),
        v_now=np.zeros((*by_period, width)),
        v_next=np.zeros((*by_period, width + 2)),
        w_total=np.zeros(by_period),
        w_residual=np.zeros(by_period),
        w_carried=np.zeros((*by_period, width)),
        start=np.zeros((len(multiplicity), width + 2)),
    )
    for r, drawn in enumerate(multiplicity):
        for part in period_chunks(rows, r, np.flatnonzero(drawn), for_products=True):
            cell, weight, u = (r, part.periods), drawn[part.subjects], part.u
            going, v, w = weight * part.going, weight * part.v, weight * part.w
            sums.arrivals[cell] = part.arrived @ (weight / rows.sampling[part.subjects])
            sums.going[cell] = u.products(going, u)
            staying = int(np.count_nonzero(part.going[-1]))  # these go on throughout the chunk
            leaving, theirs = weight[staying:] * (part.arrived & ~part.going)[:, staying:], u.from_subject(staying)
            sums.arrived[cell] = sums.going[cell] + theirs.products(leaving, theirs)
            sums.onward[cell][..., 0] = sums.going[cell][..., 0]
            sums.v_now[cell] = u.sums(v)
            sums.w_total[cell] = w.sum(1)
            sums.w_residual[cell] = np.vecdot(w, part.residual)
            sums.w_carried[cell] = u.sums(w * part.excess)
            for level in part.levels:
                chance, surviving, u_next = level.chance[1:], level.surviving[1:], level.u_next
                sums.onward[cell][..., 1] += u.sums(going * chance * u_next.h1)
                sums.onward[cell][..., 2:] += u.products(going * surviving, u_next)
                sums.v_next[cell] += _sums_of_n(v, u_next, chance, surviving)
                if part.periods.start == 0:
                    members = weight * part.v_before[:1]
                    sums.start[r] += _sums_of_n(members, level.u.first, level.chance[:1], level.surviving[:1])[0]
    return sums


def _sums_of_n(weight: np.ndarray, u: Regressors, chance: np.ndarray, surviving: np.ndarray) -> np.ndarray:
    """The weighted sums of N(k) under one level of the treatment, which has this `chance`."""
    share = weight * chance
    return np.column_stack([share.sum(1), np.vecdot(share, u.h1), u.sums(weight * surviving)])


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """From (..., i, j) and (..., j) to (..., i)."""
    return (matrices @ vectors[..., None])[..., 0]


def _least_squares(sums: Regressions) -> np.ndarray:
    """The coefficients (replicates, periods, u, u + 2) of N(k+1) on U(k).

    Columns enter in order, each made orthogonal to those before. One is skipped if it is aliased, or if it would take
    the mean leverage of the arrived rows above 0.1: predictions for them would then be wild extrapolation.
    """
    width, arrivals = sums.going.shape[-1], sums.arrivals
    basis, leverage = np.zeros(sums.going.shape), np.zeros(arrivals.shape)
    for j in range(width):
        diagonal, earlier = sums.going[..., j, j], basis[..., :j, : j + 1]
        along = _times(earlier, sums.going[..., j, : j + 1])
        residual, squares = np.eye(j + 1)[j] - _times(earlier.mT, along), diagonal - (along**2).sum(-1)
        added = ratio((residual * _times(sums.arrived[..., : j + 1, : j + 1], residual)).sum(-1), squares * arrivals)
        enters = (squares > _ALIASED * diagonal) & ((leverage + added <= _MOST_LEVERAGE) | (j == 0))
        basis[..., j, : j + 1] = residual * np.sqrt(ratio(enters, squares))[..., None]
        leverage += np.where(enters, added, 0)
    return basis.mT @ (basis @ sums.onward)


def steps_of(sums: Regressions, *, targeted: bool) -> Steps:
    """Solve for each period's carry and source, and for what it adds to the risk. `fitted` is F(k)."""
    fitted = _least_squares(sums)
    carry, source = np.zeros((*sums.v_next.shape, sums.v_next.shape[-1])), np.zeros(sums.v_next.shape)
    if targeted:
        fitted[..., 0, :] += ratio(sums.v_next - _times(fitted.mT, sums.v_now), sums.v_now[..., :1])
        carry[..., 0, :] = ratio(_times(fitted.mT, sums.w_carried), sums.w_total[..., None])
        source[..., 0] = ratio(sums.w_residual, sums.w_total)
    carry[..., 2:, :], source[..., 1] = fitted, 1
    carried_mean = sums.start / sums.start[:, :1]
    added, reach = np.empty((2, *sums.w_total.shape))
    for k in range(sums.w_total.shape[1]):
        added[:, k], reach[:, k] = (carried_mean * source[:, k]).sum(1), carried_mean[:, 0]
        carried_mean = _times(carry[:, k].mT, carried_mean)
    return Steps(carry, source, added, reach)


def coefficients_of_q(steps: Steps, replicate: int, horizons: np.ndarray) -> np.ndarray:
    """b(k), as (periods, u + 2, horizons). They are 0 after the horizon."""
    carry, source = steps.carry[replicate], steps.source[replicate]
    b = np.zeros((len(source) + 1, source.shape[1], len(horizons)))
    for k in reversed(range(len(source))):
        b[k] = (carry[k] @ b[k + 1] + source[k, :, None]) * (k < horizons)
    return b[:-1]


def coefficients_of_m(steps: Steps, horizons: np.ndarray) -> np.ndarray:
    """The estimate's, on U(k), as (periods, u, horizons). They are 0 from the horizon on."""
    return coefficients_of_q(steps, 0, horizons)[:, 2:]


def plain_risk(sums: Sums) -> np.ndarray:
    """ice's, as (replicates, periods)."""
    assert sums.regressions
    return np.cumsum(steps_of(sums.regressions, targeted=False).added, 1)


def targeted_risk(sums: Sums) -> np.ndarray:
    """tmle's."""
    assert sums.regressions
    return np.cumsum(steps_of(sums.regressions, targeted=True).added, 1)


# tmle's influence values.
#
# influence = [ Q(1) - risk + sum over k of W(k) (Z(k) - Q(k)) + sum over k of V(k) (Q(k+1) - M(k)) ] / n
#
# With V(0) = 1, and Q(k) = e(k) + h1 + (1 - h1 - h2) M(k), each row of period k adds
#
# (V(k-1) - W) e(k)  +  (V(k-1) h1 + W (Y - h1))  +  (V(k-1) (1 - h1 - h2) + W (h1 + h2 - Y - D) - V(k)) M(k)
#
# That is f(k)'b(k), where f(k) does not depend on the horizon. So, just as for the risk, one walk forwards serves every
# horizon: a(k) = f(k) + carry(k-1)' a(k-1), and period k adds a(k)' source(k). With more columns than periods it is
# quicker to carry the sources back, and to apply them to each f(k).
#
# In another population V(0) is the membership m, which also multiplies the risk, and n is the sum of m.
#
# Where a strategy gives treatment at random, the terms in V(k-1) are means over its levels.
#
# The formula assumes that each period's weights add up to the number of people expected to be event-free then, which is
# n x `Steps.reach`. The estimate uses weighted means, and needs no such thing. So where the weights clearly do not add
# up, as can happen with pooled trials, W and V are scaled until they do.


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
    """The same. Row t of `later_sources[k]` is carry(k) ... carry(k + t - 1) source(k + t)."""
    later_sources = [source[-1:]]
    for k in reversed(range(len(source) - 1)):
        later_sources.append(np.vstack([source[k], later_sources[-1] @ carry[k].T]))
    added = np.zeros((len(source), subjects))
    for k, f in enumerate(contributions):
        added[k:, : f.shape[1]] += later_sources[-1 - k] @ f
    return added


def _in_balance(part: PeriodChunk, group: WholeGroup) -> PeriodChunk:
    assert group.steps and group.sums.regressions
    sums, stood_for = group.sums.regressions, group.size * group.steps.reach[0]
    of_w = ratio(stood_for, sums.w_total[0])[:, None]
    of_v = np.concatenate([[1], ratio(stood_for[1:], sums.v_now[0, :-1, 0]), [0]])[:, None]  # from V(0) on
    now = part.periods
    return replace(part, w=part.w * of_w[now], v=part.v * of_v[1:][now], v_before=part.v_before * of_v[:-1][now])
