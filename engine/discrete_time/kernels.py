"""The kernels that turn units and their fitted models into the estimators' sums and influence values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dr_engine.discrete_time.diagnostics.period_length import unseen_sums
from dr_engine.discrete_time.diagnostics.strategy_balance import FollowingSums, following_sums
from dr_engine.discrete_time.diagnostics.weight_summaries import Shortfall, shortfall_of
from dr_engine.discrete_time.estimators import aipcw, expectations, tmle
from dr_engine.discrete_time.estimators.expectations import OfReplicates, SimulationSums
from dr_engine.discrete_time.estimators.monte_carlo import weights_by_exit
from dr_engine.discrete_time.estimators.sums import Expectations, Regressions, Sums, WholeGroup
from dr_engine.discrete_time.estimators.widening import SquaredWeights, squared_weights
from dr_engine.discrete_time.fitted_panel import FittedPanel, FittedRows
from dr_engine.discrete_time.methods import AIPCW, SumsOf, estimator, named, summing
from dr_engine.discrete_time.pooled_models import AnalysisPlan
from dr_engine.inference.bootstrap import joined
from dr_engine.inference.influence import Estimands, Influences, Layout, Moments, moments_of, summed_by
from dr_engine.models.design_matrix import CELLS, chunks
from dr_engine.models.pooled.fit import Fit
from dr_engine.models.pooled.panel import Panel, UnitBlock
from dr_engine.models.pooled.risk_sets import Counts, RiskSetSums, panel_counts, risk_set_sums


@dataclass(frozen=True)
class FirstPass:
    """One group's sums for the estimate. What a run does not need is None."""

    size: float
    counts: RiskSetSums
    expectations: Expectations | None
    regressions: Regressions | None
    powers: tuple[np.ndarray, np.ndarray] | None  # aipcw's
    by_cluster: np.ndarray | None  # its terms and then the case weights, as (clusters, estimands + 1)
    simulation: SimulationSums | None
    by_exit: dict[int, np.ndarray] | None
    shortfall: Shortfall | None
    following: FollowingSums | None
    unseen: np.ndarray
    squared_weights: SquaredWeights
    uncapped: Counts | None  # the weighted counts as they would be without --truncate-weights


def first_pass(panel: Panel, plan: AnalysisPlan, estimands: Estimands, clusters: int) -> dict[int, FirstPass]:
    """Given the number of `clusters`, it also sums aipcw's terms within each, which spares a second simulation."""
    fitted, models, estimands = FittedPanel(panel, plan), plan.models, estimands.of_group(panel.group)
    rows = fitted.estimate
    expected = expectations.of_estimate(fitted) if summing(SumsOf.EXPECTATIONS, plan.methods) else None
    powers = by_cluster = following = None
    if expected and AIPCW in plan.methods:
        terms = aipcw.terms(rows, expected.augmentation, estimands)
        powers = aipcw.power_sums(terms, panel)
        by_cluster = aipcw.cluster_sums(terms, panel, clusters) if clusters else None
    if models.decisions is not None:
        following = following_sums(panel, models.balanced, rows, fitted.deviating(rows.fits))
    uncapped = None
    if np.isfinite(plan.caps).any():
        uncapped = panel_counts(panel.multiplicity(1), rows.outcomes, fitted.uncapped.weights.weight)[1]
    first = FirstPass(
        size=panel.case_weight @ rows.weights.members[0],
        counts=risk_set_sums(panel, rows.outcomes, rows.weights, fitted.uncapped.weights),
        expectations=expected.expectations if expected else None,
        regressions=tmle.sums_of(rows, panel.multiplicity(1)) if summing(SumsOf.REGRESSIONS, plan.methods) else None,
        powers=powers,
        by_cluster=by_cluster,
        simulation=expected.simulation if expected else None,
        by_exit=weights_by_exit(panel) if models.simulation else None,
        shortfall=shortfall_of(panel, fitted.uncapped, models.roles) if models.censoring else None,
        following=following,
        unseen=unseen_sums(panel, rows, models.roles),
        squared_weights=squared_weights(panel, rows),
        uncapped=uncapped,
    )
    return {panel.group: first}


def under_replicates(
    fitted: FittedPanel, refits: Sequence[Mapping[str, Fit]], replicates: int, depth: int = 8
) -> Iterator[tuple[slice, FittedRows, np.ndarray]]:
    """A few replicates at a time, with their rows and multiplicity. `depth` is how many numbers a cell takes in each.

    `refits` has each group's fits, with a row of coefficients for each replicate.
    """
    panel, multiplicity = fitted.panel, fitted.panel.multiplicity(replicates)
    for chunk in chunks(replicates, panel.exit_type.size * depth, 8 * CELLS):
        yield chunk, fitted.under({name: fit[chunk] for name, fit in refits[panel.group].items()}), multiplicity[chunk]


def replicate_sums(
    panel: Panel, plan: AnalysisPlan, refits: Sequence[Mapping[str, Fit]], replicates: int
) -> dict[int, Sums]:
    fitted, parts = FittedPanel(panel, plan), []
    expecting = OfReplicates(fitted) if summing(SumsOf.EXPECTATIONS, plan.methods) else None
    depth = expecting.draws_at_once if expecting and plan.models.simulation else 8
    for _, rows, multiplicity in under_replicates(fitted, refits, replicates, depth):
        plain, weighted = panel_counts(multiplicity, rows.outcomes, rows.weights.weight)
        regressions = tmle.sums_of(rows, multiplicity) if summing(SumsOf.REGRESSIONS, plan.methods) else None
        parts.append(Sums(plain, weighted, expecting.under(rows, multiplicity) if expecting else None, regressions))
    return {panel.group: joined(parts)}


@dataclass(frozen=True)
class Cause:
    """The estimated risks of the event, or of the competing ones, as influence values need them."""

    plan: AnalysisPlan
    groups: Sequence[WholeGroup]


def influences(block: UnitBlock, causes: Sequence[Cause], layout: Layout, *, by_cluster: bool) -> Influences | None:
    """Every unit's values, added up over the `causes`, with its cluster or else its subject.

    By subject, they are those of one of its repeats.
    """
    methods, values, present = named(layout.methods), [], []

    def through(cause: Cause, panel: Panel) -> np.ndarray:
        fitted = FittedPanel(panel, cause.plan)
        # Paths are drawn again, as they were in the first pass.
        augmentation = expectations.of_estimate(fitted).augmentation if summing(SumsOf.EXPECTATIONS, methods) else None
        given = fitted.estimate, augmentation, cause.groups[panel.group]
        return np.array([estimator(method.influence)(*given) for method in methods if method.influence])

    for panel in block.panels():
        values.append(reduce(np.add, (through(cause, panel) for cause in causes)))
        present.append(panel.group)
    if not values:
        return None
    owner, weight = (panel.baseline["cluster"], panel.case_weight) if by_cluster else (panel.subject, panel.sampling)
    return Influences(np.array(values).swapaxes(0, 1) * weight[:, None], present, owner)


def moments_by_subject(block: UnitBlock, causes: Sequence[Cause], layout: Layout) -> dict[tuple[str, int], Moments]:
    """By method and the block's first group. A subject's trials are added up before they are squared.

    Its clones make the strategies covary. A block has one of the cohort's groups, which is independent of the rest.
    """
    by_method = influences(block, causes, layout, by_cluster=False)
    if by_method is None:
        return {}
    subjects, sums = summed_by(by_method.owner, by_method.values)
    frequency = block.people.frequency[subjects - block.people.subject[0]]
    covary = layout.reference in by_method.groups and len(by_method.groups) > 1
    reference = by_method.groups.index(layout.reference) if covary else None
    return {
        (method, by_method.groups[0]): moments_of(values, reference, layout.banded, frequency)
        for method, values in zip(layout.methods, sums, strict=True)
    }
