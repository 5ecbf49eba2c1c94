"""Inverse probability weights from fitted models.

W(k) = 1 / (L(k) G(k) pi(k-1)), or 1 / (L(k) G(k) pi(k)) when censoring comes first

Each is a product over the periods j <= k: L of 1 - mu(j), the chance of not leaving late; G of g(j), a clone's chance
of following its strategy; and pi of 1 - lam(j), the chance of not being censored. In another population, W is also
multiplied by the unit's tilt, which `models/propensity.py` defines.

A kernel applies the formula to a panel, for the estimate or for many replicates at once. In SQL it makes the weight
columns that are exported, described, or cut at a quantile.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import ibis
import numpy as np
from ibis import Table

from dr_engine.inference.product_limit import just_before
from dr_engine.models.pooled.fit import Fit
from dr_engine.models.pooled.panel import Outcomes
from dr_engine.models.pooled.treatment_models import Tilt
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.sources.dates import as_iso_day
from dr_engine.sql.units import DEVIATED, LATE, Roles, Units
from dr_engine.sql.weights.inverse_probability import (
    Leaving,
    LogOdds,
    in_event_risk_set,
    inverse_chance,
    inverse_probabilities,
    weight_columns,
    weight_quantiles,
)


def caps_of(executor: Executor, units: Units, leaving: Leaving, limit: float | None) -> np.ndarray:
    """Each group's. A `limit` below 1 is a quantile."""
    caps = np.full(len(units.groups), limit if limit and limit >= 1 else np.inf)
    if limit and limit < 1:
        return weight_quantiles(executor, weight_columns(executor, units, leaving, caps), units, limit)
    return caps


def censoring_in_sql(fits: Sequence[Fit]) -> LogOdds:
    """One model, from its fit in each group."""
    return LogOdds(
        {"group": np.arange(len(fits))},
        [column.expression for column in fits[0].model.columns],
        np.array([fit.by_period()[0] for fit in fits]),
        np.array([fit.slopes[0] for fit in fits]),
        np.array([fit.centres for fit in fits]),
    )


@dataclass(frozen=True)
class PanelWeights:
    """As (replicates, units, periods), in the order of a period."""

    not_late: np.ndarray | None  # 1/(L(k) G(k-1) pi(k-1)); None without late leavers
    before: np.ndarray  # 1/(L(k) G(k) pi(k-1))
    after: np.ndarray  # 1/(L(k) G(k) pi(k))
    weight: np.ndarray  # whichever of those two applies in the event's risk set, and 0 outside it
    uncensored: tuple[np.ndarray, np.ndarray]  # `before` and `after` without G, any tilt or any cap
    tilt: Tilt | None = None

    @property
    def members(self) -> np.ndarray:
        """What each unit counts for in the population, as (replicates, units)."""
        return self.tilt.members[..., 0] if self.tilt else np.ones((1, self.weight.shape[1]))

    @property
    def arriving(self) -> np.ndarray:
        arriving = just_before(self.after, 1.0)
        arriving[..., 0] = self.members
        return arriving

    @property
    def deciding(self) -> np.ndarray:
        """Of those who come to the period's decision on treatment."""
        return self.arriving if self.not_late is None else self.not_late


def panel_weights(
    late: Sequence[np.ndarray],
    deviating: Sequence[np.ndarray],
    censoring: Sequence[np.ndarray],
    outcomes: Outcomes,
    roles: Roles,
    cap: float,
    numerator: np.ndarray | None = None,
    tilt: Tilt | None = None,
) -> PanelWeights:
    """From the log-odds of each model of each way of leaving. The `numerator` is that of following a strategy."""

    def before_and_after(
        log_odds: Sequence[np.ndarray], chance: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        this_period = inverse_chance(log_odds, NUMPY)
        this_period = this_period if chance is None else this_period * chance
        return inverse_probabilities(this_period, np.cumprod(this_period, -1), NUMPY)

    def capped(weights: np.ndarray) -> np.ndarray:
        return np.minimum(weights, cap) if cap < np.inf else weights

    before, after = before_and_after(censoring) if censoring else (np.ones((1, *outcomes.at_risk.shape)),) * 2
    not_late = None
    if late:
        stayed = before_and_after(late)[1]
        not_late = before = NUMPY.apply("kept_finite", before * stayed)
        after = NUMPY.apply("kept_finite", after * stayed)
    uncensored = before, after
    if deviating:
        followed, following = before_and_after(deviating, numerator)
        not_late = None if not_late is None else not_late * followed
        before, after = before * following, after * following
    if tilt:
        before, after = before * tilt.factor, after * tilt.factor
    if not_late is not None:
        not_late = capped(not_late * tilt.factor if tilt else not_late)
        if tilt:  # nobody leaves late in period 1, where the tilt comes with the decision on treatment
            not_late[..., :1] = tilt.members
    before, after = capped(before), capped(after)
    weight = (after if roles.censoring_first else before) * outcomes.at_risk
    return PanelWeights(not_late, before, after, weight, uncensored, tilt)


@dataclass(frozen=True)
class Martingales:
    """What leaving takes from the total weight, less what those who stay gain: (replicates, units, periods).

    Each is written as a difference of weights, which is finite where leaving is certain.
    """

    late: np.ndarray | None  # (1{leaves late} - mu(k)) w(k)
    censoring: np.ndarray  # (C(k) - lam(k)) w(k) / (1 - lam(k))

    def around_events(self, roles: Roles) -> tuple[np.ndarray, np.ndarray]:
        """The parts that come before a period's events, and after them."""
        nothing = np.broadcast_to(0.0, self.censoring.shape)
        if roles.censoring_first:
            return self.censoring if self.late is None else self.censoring + self.late, nothing
        return nothing if self.late is None else self.late, self.censoring


def martingales(weights: PanelWeights, outcomes: Outcomes) -> Martingales:
    censoring = weights.before * (outcomes.stays | outcomes.censored) - weights.after * outcomes.stays
    if weights.not_late is None:
        return Martingales(None, censoring)
    late = weights.arriving * outcomes.arrived - weights.not_late * (outcomes.arrived & ~outcomes.late)
    return Martingales(late, censoring)


def weights_table(cohort: Cohort, units: Units, rows: Table) -> Table:
    """The units' periods as they are exported, under the user's names. Outside the risk set, the weights are 0.

    A late leaver is shown as the data has it: censored in the period of its exit, with no row after that.
    """
    rows, length = rows.filter(rows.exit_type > LATE), units.grid.length
    weights = {"censoring_weight": rows.weight}
    if units.cloning:
        weights = {"treatment_weight": rows.following, "censoring_weight": rows.uncensored, "weight": rows.weight}
    at_risk = in_event_risk_set(rows, units.roles)
    fixed_columns = {
        "id": rows.id,
        "group": ibis.cases(*((rows.group == g, name) for g, name in enumerate(units.groups))).nullif(""),
        "period": rows.period.cast("int64"),
        "start": (rows.period - 1).cast("float64") * length,
        "stop": rows.period.cast("float64") * length,
        "event": cohort.ended(rows, "event"),
        "competing": cohort.ended(rows, "competing"),
        "censored": cohort.ended(rows, "censored") | (rows.leaves_late & (rows.period == rows.last - 1)),
        **({"deviated": rows.exit_type == DEVIATED} if units.cloning else {}),
        **{name: ibis.ifelse(at_risk, weight, 0.0) for name, weight in weights.items()},
        **({"case_weight": rows.case_weight} if cohort.weight_type else {}),
    }
    covariates = {}
    for variable in {variable.key: variable for variable in cohort.variables.values()}.values():
        value = rows[variable.key]
        if variable.indicator:
            value = ibis.ifelse(rows[variable.indicator] == 0, value, None)
        if variable.is_text:
            value = ibis.cases(*((value == code, text) for code, text in (variable.levels or {}).items()))
        elif variable.is_date:
            value = as_iso_day(value)
        covariates[f"{variable.name}_covariate" if variable.name.lower() in fixed_columns else variable.name] = value
    return rows.select(**fixed_columns, **covariates)
