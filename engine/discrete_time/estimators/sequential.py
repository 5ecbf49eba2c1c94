"""ice and tmle: sequential regression, for every horizon from one pass.

For a horizon t, go backwards through k = t..1, with M(t) = 0:

M(k) = the least-squares prediction of Q(k+1) from U(k) = (1, h1, h2, the hazards' columns), on the rows that go on
       tmle adds the V-weighted mean of Q(k+1) - M(k)
Q(k) = h1 + (1 - h1 - h2) M(k)
       tmle adds e(k), the W-weighted mean of Z(k) - Q(k), where Z(k) = Y + (1 - Y - D) M(k)
risk(t) = the mean of Q(1), weighted by the membership m if it is about another population

W(k) weights the rows at risk and V(k) those that go on; Y and D mark the event and competing events.

Q(k) = N(k)'b(k), with N(k) = (1, h1, (1 - h1 - h2) U(k)). So each step is a small linear map that does not depend on
t: b(k) = carry(k) b(k+1) + source(k). It needs only sums by period, and period k adds to the risk
mean N(1)' carry(1) ... carry(k-1) source(k).

Where a strategy gives treatment at random, N(k) is its mean over the levels. U(k) and Z(k) - Q(k) keep the row's own.
"""

import numpy as np

from dr_engine.conventions import limits
from dr_engine.conventions.errors import plural
from dr_engine.discrete_time.estimators.stretches import Regressors, period_chunks
from dr_engine.discrete_time.estimators.sums import Regressions, Steps, Sums
from dr_engine.discrete_time.fitted_panel import FittedRows
from dr_engine.discrete_time.methods import SumsOf, summing
from dr_engine.discrete_time.models import Models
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
    """One level's part of them."""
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
    fitted = _least_squares(sums)
    carry, source = np.zeros((*sums.v_next.shape, sums.v_next.shape[-1])), np.zeros(sums.v_next.shape)
    if targeted:
        fitted[..., 0, :] += ratio(sums.v_next - _times(fitted.mT, sums.v_now), sums.v_now[..., :1])
        carry[..., 0, :] = ratio(_times(fitted.mT, sums.w_carried), sums.w_total[..., None])
        source[..., 0] = ratio(sums.w_residual, sums.w_total)
    carry[..., 2:, :], source[..., 1] = fitted, 1
    reach = sums.start / sums.start[:, :1]
    added, of_constant = np.empty((2, *sums.w_total.shape))
    for k in range(sums.w_total.shape[1]):
        added[:, k], of_constant[:, k] = (reach * source[:, k]).sum(1), reach[:, 0]
        reach = _times(carry[:, k].mT, reach)
    return Steps(carry, source, added, of_constant)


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
