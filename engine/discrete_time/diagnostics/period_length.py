"""What the period's length costs.

Someone who is censored part of the way through a period counts as free of the event to its end. So the risk at t is
too low by about

    the mean over units of (the weight before leaving) x (the share of the period left) x h1 x (1 - M)

over those censored by t, where M is the risk from the end of that row's period to t. A late leaver's row is its extra
one. When censoring comes first the censored miss the part that had passed instead, and the risk is too high.
"""

import numpy as np

from dr_engine.discrete_time.estimators import km_and_ipcw, tmle
from dr_engine.discrete_time.estimators.sums import WholeGroup
from dr_engine.discrete_time.fitted_panel import FittedRows
from dr_engine.inference.product_limit import ratio, survival_of
from dr_engine.models.pooled.panel import Panel
from dr_engine.sql.units import Roles

_ON_TIME, _LATE = range(2)


def unseen_sums(panel: Panel, rows: FittedRows, roles: Roles) -> np.ndarray:
    """By the period of the last row, the sums of weight x share x h1 x U, as (on time or late, periods, u).

    U is as in sequential regression. Without a model of the hazards it is 1, and h1 is left out.
    """
    outcomes, share = rows.outcomes, panel.baseline["share_left"]
    cell = np.flatnonzero(share), panel.last[share > 0] - 1
    kept = ~(outcomes.event[cell] | outcomes.competing[cell] | outcomes.deviated[cell])
    unit, k = cell = cell[0][kept], cell[1][kept]
    late, weights = outcomes.late[cell], rows.weights
    weight = np.where(late, weights.after[0, unit, k - 1], weights.before[0][cell]) * panel.case_weight[unit]
    missed = weight * (share[unit] - (outcomes.censored[cell] & roles.censoring_first))
    columns = [
        np.broadcast_to(x, panel.exit_type.shape)[cell] for x in (1.0, *(h[0] for h in rows.hazards), *rows.columns)
    ]
    terms = np.array(columns).T * (missed * columns[1] if rows.hazards else missed)[:, None]
    sums = np.zeros((2, len(panel.period), len(columns)))
    np.add.at(sums, (late.astype(int), k), terms)
    return sums


def cost_of(unseen: np.ndarray, group: WholeGroup, *, modelled: bool) -> np.ndarray:
    """By how much the risk is too low at each reported period.

    Without sequential regressions, M is that of the whole group. So is h1, if it is not `modelled`.
    """
    at, (event, competing) = group.estimands.at, (each[0] for each in km_and_ipcw.hazards(group.sums.weighted))
    total = unseen[..., 0] * (1.0 if modelled else event)
    if group.steps:
        later = np.einsum("lku,kut->lkt", unseen, tmle.coefficients_of_m(group.steps, at))
    else:
        risk = km_and_ipcw.risk(group.sums.weighted)[0]
        later = total[..., None] * ratio(
            (risk[at - 1] - risk[:, None]).clip(0), survival_of(event + competing)[:, None]
        )
    spared = total[..., None] * (1 - np.nan_to_num(later / total[..., None]).clip(0, 1))
    period = np.arange(1, len(event) + 1)[:, None]
    missed = (spared[_ON_TIME] * (period <= at)).sum(0) + (spared[_LATE] * (period <= at + 1)).sum(0)
    return missed / group.size
