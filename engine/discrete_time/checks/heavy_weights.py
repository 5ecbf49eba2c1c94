"""The rules that tell when a few subjects carry an estimate."""

from collections.abc import Sequence

import numpy as np

from dr_engine.conventions.disclosure import count_text, from_data
from dr_engine.conventions.errors import counted, listing
from dr_engine.conventions.journal import Journal
from dr_engine.discrete_time.estimators import product_limit
from dr_engine.discrete_time.methods import Method
from dr_engine.discrete_time.trial import Trial
from dr_engine.inference.influence import Moments, Targets
from dr_engine.inference.product_limit import just_before, ratio, survival_of
from dr_engine.models.pooled.weights import RiskSets, Weights
from dr_engine.sql.person_periods import Grid

_FEWEST_CARRIERS = 8
_FEW_SUBJECTS = 12  # so few carry a variance whatever their weights
_UNEVEN, _SUSPECT_ERROR = 1 / 3, 2 / 3  # the effective size over the number; a standard error over the implied one
_TRUNCATE = "Consider --truncate-weights, which trades variance for bias"


def dominated_periods(counts: RiskSets) -> np.ndarray:
    """Whether, by each period, one row has held over half of a period's weight."""
    return np.logical_or.accumulate(counts.heaviest > counts.weighted.at_risk[0] * (0.5 + 1e-9))


def warn_of_dominance(journal: Journal, trial: Trial, weights: Weights, methods: Sequence[Method]) -> None:
    length = trial.units.grid.length
    for g, counts in enumerate(weights.risk_sets):
        dominated = dominated_periods(counts)[: trial.last]
        if not dominated.any():
            continue
        k = int(dominated.argmax())
        remedy = f"Use --at {k * length:.10g} or earlier." if k else "More subjects are needed."
        journal.warn(
            f"In period {k + 1}{trial.units.in_group(g)}, one subject of the {count_text(counts.people.at_risk[0, k])} "
            f"left holds {from_data(counts.heaviest[k] / counts.weighted.at_risk[0, k], '.0%')} of the weight. From "
            f"time {(k + 1) * length:g} on, the estimates of {listing(methods)} rest on that subject, and have no "
            f"analytic interval. {remedy}"
        )


def warn_of_narrow_intervals(
    journal: Journal, trial: Trial, weights: Weights, method: Method, moments: Moments, targets: Targets
) -> None:
    at, grid, clustered = targets.at, trial.units.grid, bool(trial.cohort.cluster_pools)
    for g, counts in enumerate(weights.risk_sets):
        where, plain = trial.units.in_group(g), counts.plain
        has_interval = (~dominated_periods(counts) & (plain.at_risk[0] > 0) & (plain.event[0].cumsum() > 0))[at - 1]
        carriers = np.where(has_interval, moments.carriers[g, targets.reported], np.nan)
        _warn_of_few_carriers(journal, where, grid, counts, method, carriers, at, clustered)
        errors = np.where(carriers >= _FEWEST_CARRIERS, np.sqrt(moments.squares[g, targets.reported]), np.nan)
        _warn_of_hidden_variance(journal, where, grid, counts, method, errors, at)


def _warn_of_few_carriers(
    journal: Journal,
    where: str,
    grid: Grid,
    counts: RiskSets,
    method: Method,
    carriers: np.ndarray,
    at: np.ndarray,
    clustered: bool,
) -> None:
    few, unit = carriers < _FEWEST_CARRIERS, "cluster" if clustered else "subject"
    events, left = np.cumsum(counts.people.event[0])[at - 1], counts.people.at_risk[0, at - 1]
    causes = {
        "events": few & (events < _FEW_SUBJECTS),
        "subjects": few & (events >= _FEW_SUBJECTS) & (left < _FEW_SUBJECTS),
        "clusters" if clustered else "weights": few & (events >= _FEW_SUBJECTS) & (left >= _FEW_SUBJECTS),
    }
    for cause, flagged in causes.items():
        if not flagged.any():
            continue
        worst = int(np.where(flagged, carriers, np.inf).argmin())
        largest = from_data(counts.largest[: at[worst]].max(), ",.1f")
        reasons = {
            "events": f"few events, {count_text(events[flagged].max())} by then. Report a later time",
            "subjects": f"few subjects left, {count_text(left[flagged].min())} by then. Report an earlier time",
            "clusters": f"few or uneven clusters, or weights of up to {largest}",
            "weights": _heavy(counts, at[worst]),
        }
        journal.warn(
            f"At time {listing((f'{k * grid.length:g}' for k in at[flagged]), 4)}{where}, the variance of "
            f"{method} rests on about {counted(np.rint(carriers[worst]), unit)}, so its interval is likely "
            f"too narrow. The cause is {reasons[cause]}."
        )


def _heavy(counts: RiskSets, end: int) -> str:
    """The cause, up to that period. A cap does not touch sampling weights."""
    largest, heaviest = counts.largest[:end].max(), counts.heaviest[:end].max()
    if heaviest > largest**2:
        return f"uneven sampling weights, under which one subject counts for {from_data(heaviest, ',.1f')}"
    return f"heavy weights, of up to {from_data(largest, ',.1f')}. {_TRUNCATE}"


def _implied_error(counts: RiskSets) -> np.ndarray:
    """By period, the standard error that the weighted risk F would have if weights and outcomes were unrelated.

    It is Greenwood's on the effective size, in which those with a competing event stay at risk.
    """
    event, competing = (hazard[0] for hazard in product_limit.hazards(counts.weighted))
    risk, surviving = product_limit.risk(counts.weighted)[0], just_before(survival_of(event + competing), 1.0)
    size = counts.effective_size * ratio(1 - just_before(risk, 0.0), surviving)
    return (1 - risk) * np.sqrt(np.cumsum(ratio(surviving * event, (1 - risk) * size)))


def _warn_of_hidden_variance(
    journal: Journal, where: str, grid: Grid, counts: RiskSets, method: Method, errors: np.ndarray, at: np.ndarray
) -> None:
    """When the heaviest subjects happen to be spared, the risk is too low, and no influence value stands out."""
    unweighted = ratio(counts.plain.at_risk[0] ** 2, counts.case_squares)  # the number, but for sampling weights
    uneven = np.logical_or.accumulate(counts.effective_size < _UNEVEN * unweighted)[at - 1]
    implied = _implied_error(counts)[at - 1]
    if (flagged := uneven & (errors < _SUSPECT_ERROR * implied)).any():
        last = np.flatnonzero(flagged)[-1]
        journal.warn(
            f"At time {listing((f'{k * grid.length:g}' for k in at[flagged]), 4)}{where}, the interval of {method} is "
            f"likely too narrow, by the bootstrap too. Its standard error is {errors[last]:.2g} where the spread of "
            f"the weights implies {implied[last]:.2g}, as when the heaviest subjects happen to have had no event. The "
            f"cause is {_heavy(counts, at[last])}."
        )
