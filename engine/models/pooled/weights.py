"""Inverse probability weights from fitted models.

W(k) = 1 / (G(k) pi(k-1)), or 1 / (G(k) pi(k)) when censoring comes first

pi(k) = prod over periods j <= k of (1 - lam(j)). For a clone, G(k) is the product of g(j), its chances of following its
strategy; for a subject, G = 1. The estimate's weights and counts are SQL. A kernel applies the same formula to a panel,
where it serves many replicates at once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import ibis
import numpy as np
import pandas as pd
from ibis import Table, Value

from dr_engine.conventions import schedule
from dr_engine.models.pooled.fit import Fit, over_subjects
from dr_engine.models.pooled.fitting import Fitted
from dr_engine.models.pooled.model import Model
from dr_engine.models.pooled.panel import Outcomes
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.person_periods import Grid, PersonPeriods
from dr_engine.sql.weights.inverse_probability import (
    LogOdds,
    in_event_risk_set,
    inverse_chance,
    inverse_probabilities,
    weight_columns,
    weight_quantiles,
    weighted_counts,
)


@dataclass(frozen=True)
class Counts:
    """Numbers of subjects, or sums of their weights, as (replicates, periods)."""

    at_risk: np.ndarray
    event: np.ndarray
    competing: np.ndarray


@dataclass(frozen=True)
class RiskSets:
    """One group's counts, and the spread of its weights by period. `rarest` is the largest uncapped 1/pi(k).

    `plain` and `weighted` include any case weights. `people` leaves out sampling weights, and so does `largest`.
    """

    plain: Counts
    weighted: Counts
    people: Counts
    squares: np.ndarray
    case_squares: np.ndarray  # of the case weights alone
    largest: np.ndarray
    heaviest: np.ndarray
    truncated: np.ndarray
    rarest: np.ndarray

    @property
    def effective_size(self) -> np.ndarray:
        return self.weighted.at_risk[0] ** 2 / self.squares


@dataclass(frozen=True)
class Weights:
    """`rows` are the person-periods with their `weight`. The others have an entry per group."""

    rows: Table
    caps: np.ndarray
    risk_sets: list[RiskSets]


def fitted_weights(
    executor: Executor,
    cohort: Cohort,
    periods: PersonPeriods,
    models: Sequence[Model],
    fitted: Fitted,
    limit: float | None,
    deviating: LogOdds | None = None,
) -> Weights:
    """Join the coefficients back to the person-periods, and count. A `limit` below 1 is a quantile."""
    executor.journal.begin(schedule.WEIGH)
    grid, groups = periods.grid, range(len(cohort.groups))
    log_odds = [_log_odds([fitted.fits[group, model.name] for group in groups]) for model in models]
    caps = np.full(len(groups), limit if limit and limit >= 1 else np.inf)
    if limit and limit < 1:
        caps = weight_quantiles(
            executor, weight_columns(executor, periods, log_odds, deviating, caps), cohort, grid, limit
        )
    rows = weight_columns(executor, periods, log_odds, deviating, caps)
    counts = weighted_counts(executor, rows, cohort, periods)
    return Weights(rows, caps, [_risk_sets(counts[counts.group == group], grid.periods) for group in groups])


def _log_odds(fits: Sequence[Fit]) -> LogOdds:
    """One model, from its fit in each group."""
    return LogOdds(
        {"group": np.arange(len(fits))},
        [column.expression for column in fits[0].model.columns],
        np.array([fit.by_period()[0] for fit in fits]),
        np.array([fit.slopes[0] for fit in fits]),
        np.array([fit.centres for fit in fits]),
    )


def _risk_sets(counts: pd.DataFrame, periods: int) -> RiskSets:
    table = counts.set_index("period").reindex(range(1, periods + 1), fill_value=0).astype(float)
    plain, weighted, people = (
        Counts(*table[[prefix + name for name in ("at_risk", "event", "competing")]].to_numpy().T[:, None])
        for prefix in ("", "weighted_", "people_")
    )
    spread = table[["squares", "case_squares", "largest", "heaviest", "truncated", "rarest"]]
    return RiskSets(plain, weighted, people, *spread.to_numpy().T)


@dataclass(frozen=True)
class PanelWeights:
    """As (replicates, subjects, periods)."""

    before: np.ndarray  # 1/(G(k) pi(k-1))
    after: np.ndarray  # 1/(G(k) pi(k))
    weight: np.ndarray  # whichever of those applies in the event's risk set, and 0 outside it


def panel_weights(
    censoring: Sequence[np.ndarray], deviating: np.ndarray | None, outcomes: Outcomes, grid: Grid, cap: float
) -> PanelWeights:
    """From the log-odds of each reason for censoring, and of deviating."""

    def before_and_after(log_odds: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        this_period = inverse_chance(log_odds, NUMPY)
        return inverse_probabilities(this_period, np.cumprod(this_period, -1), NUMPY)

    if censoring:
        before, after = before_and_after(censoring)
    else:
        before = after = np.ones((1, *outcomes.at_risk.shape))
    if deviating is not None:
        following = before_and_after([deviating])[1]
        before, after = before * following, after * following
    if cap < np.inf:
        before, after = np.minimum(before, cap), np.minimum(after, cap)
    return PanelWeights(before, after, (after if grid.censoring_first else before) * outcomes.at_risk)


def martingale(weights: PanelWeights, outcomes: Outcomes) -> np.ndarray:
    """m(k) = (C(k) - lam(k))/pi(k), as (replicates, subjects, periods). Written thus, it is finite at lam = 1."""
    return weights.before * (outcomes.stays | outcomes.censored) - weights.after * outcomes.stays


def panel_counts(copies: np.ndarray, outcomes: Outcomes, weight: np.ndarray) -> tuple[Counts, Counts]:
    """The plain and the weighted counts under `copies` (replicates, subjects)."""
    cells = (outcomes.at_risk, outcomes.event, outcomes.competing)
    return Counts(*(copies @ rows for rows in cells)), Counts(*(over_subjects(copies, weight * rows) for rows in cells))


def weights_table(
    cohort: Cohort, grid: Grid, rows: Table, weights: Mapping[str, Value], endings: Mapping[str, Value]
) -> Table:
    """The person-periods as they are exported, under the user's names. Outside the risk set, the `weights` are 0."""
    at_risk = in_event_risk_set(rows, cohort, grid)
    own = {
        "id": rows.id,
        "group": ibis.cases(*((rows.group == g, name) for g, name in enumerate(cohort.groups))).nullif(""),
        "period": rows.period.cast("int64"),
        "start": (rows.period - 1).cast("float64") * grid.length,
        "stop": rows.period.cast("float64") * grid.length,
        **{role: cohort.ended(rows, role) for role in ("event", "competing", "censored")},
        **endings,
        **{name: ibis.ifelse(at_risk, weight, 0.0) for name, weight in weights.items()},
        **({"case_weight": rows.case_weight} if cohort.weight_type else {}),
    }
    covariates = {}
    for variable in {variable.key: variable for variable in cohort.variables.values()}.values():
        value = rows[variable.key]
        if variable.is_text:
            value = ibis.cases(*((value == code, text) for code, text in (variable.levels or {}).items()))
        covariates[f"{variable.name}_covariate" if variable.name.lower() in own else variable.name] = value
    return rows.select(**own, **covariates)
