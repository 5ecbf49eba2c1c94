"""The kernels that turn clones and their fitted models into the estimators' sums and influence values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dr_engine.analyses.emulate.following import FollowingSums, following_sums
from dr_engine.analyses.emulate.models import WEIGHTING, Models
from dr_engine.analyses.emulate.panels import ClonedBlock
from dr_engine.discrete_time import product_limit, sequential
from dr_engine.discrete_time.models import FittedPanel
from dr_engine.discrete_time.sequential import SequentialSums
from dr_engine.discrete_time.sequential_influence import Solution, targeted_influence
from dr_engine.discrete_time.weight_checks import Shortfall, no_shortfall, shortfall_of
from dr_engine.inference.bootstrap import joined
from dr_engine.inference.clustered import Influences, Layout
from dr_engine.inference.influence import Moments, Targets, moments_of, summed_by
from dr_engine.models.design_matrix import chunks
from dr_engine.models.pooled.fit import Fit
from dr_engine.models.pooled.panel import Panel
from dr_engine.models.pooled.weights import Counts, RiskSets, martingale, panel_counts


@dataclass(frozen=True)
class Recipe:
    """What the estimate and its replicates share. `fits` and `caps` are the estimate's, for each strategy."""

    methods: Sequence[str]
    models: Models
    fits: list[dict[str, Fit]]
    caps: np.ndarray


@dataclass(frozen=True)
class Sums:
    plain: Counts
    weighted: Counts
    sequential: SequentialSums | None

    def risk_by(self, method: str) -> np.ndarray:
        """(replicates, periods)."""
        if method in sequential.SEQUENTIAL:
            assert self.sequential
            curve = sequential.risk(self.sequential, method)
        else:
            curve = product_limit.risk(self.weighted if method == "ipcw" else self.plain)
        return product_limit.within_follow_up(curve, self.plain)


@dataclass(frozen=True)
class EstimateSums:
    """The estimate's counts come from SQL instead. Its weights are checked too, if it has any."""

    sequential: SequentialSums | None
    shortfall: Shortfall
    following: FollowingSums | None


def estimate_sums(panel: Panel, recipe: Recipe) -> dict[int, EstimateSums]:
    fits, cap = recipe.fits[panel.group], recipe.caps[panel.group]
    fitted = FittedPanel(panel, recipe.models, fits)
    course = fitted.course(fits, cap)
    regressions = sequential.sums_of(course, panel.copies(1)) if course.hazards else None
    shortfall, following = no_shortfall(course.outcomes), None
    if recipe.models.censoring:
        uncapped = course.weights if cap == np.inf else fitted.weights(fits, np.inf)
        shortfall = shortfall_of(uncapped, martingale(uncapped, course.outcomes), course.outcomes, panel)
    if WEIGHTING & set(recipe.methods):
        following = following_sums(panel, recipe.models.balanced, course.weights, fitted.deviating(fits))
    return {panel.group: EstimateSums(regressions, shortfall, following)}


def replicate_sums(
    panel: Panel, recipe: Recipe, refits: Sequence[Mapping[str, Fit]], replicates: int
) -> dict[int, Sums]:
    """`refits` has each strategy's fits, with a row of coefficients for each replicate."""
    fitted, all_copies = FittedPanel(panel, recipe.models, recipe.fits[panel.group]), panel.copies(replicates)
    parts = []
    for chunk in chunks(replicates, panel.ending.size):
        fits, copies = {name: fit[chunk] for name, fit in refits[panel.group].items()}, all_copies[chunk]
        course = fitted.course(fits, recipe.caps[panel.group])
        regressions = sequential.sums_of(course, copies) if course.hazards else None
        parts.append(Sums(*panel_counts(copies, course.outcomes, course.weights.weight), regressions))
    return {panel.group: joined(parts)}


@dataclass(frozen=True)
class InfluencePlan:
    """What influence values need of the whole cohort. `solutions` is empty without tmle."""

    targets: Targets
    risk_sets: Sequence[RiskSets]
    solutions: Sequence[Solution]
    layout: Layout


def influences(block: ClonedBlock, recipe: Recipe, plan: InfluencePlan, *, by_cluster: bool) -> Influences | None:
    """Every clone's values, with its cluster or else its subject. By subject, they are those of one of its repeats."""
    values = []
    for panel in block.panels():
        fits, counts = recipe.fits[panel.group], plan.risk_sets[panel.group]
        course = FittedPanel(panel, recipe.models, fits).course(fits, recipe.caps[panel.group])
        outcomes, own = course.outcomes, []
        weighted = {"km": (counts.plain, outcomes.at_risk), "ipcw": (counts.weighted, course.weights.weight[0])}
        for method in plan.layout.methods:
            if method == "tmle":
                own.append(targeted_influence(course, plan.solutions[panel.group]))
            else:
                totals, weight = weighted[method]
                own.append(plan.targets.of_curves(product_limit.influence(totals, outcomes, weight)))
        values.append(own)
    if not values:
        return None
    owner, weight = (panel.baseline["cluster"], panel.case_weight) if by_cluster else (panel.subject, panel.sampling)
    return Influences(np.array(values).swapaxes(0, 1) * weight[:, None], range(len(values)), owner)


def moments_by_subject(block: ClonedBlock, recipe: Recipe, plan: InfluencePlan) -> dict[str, Moments]:
    """By method. A subject's trials are added up, and a contrast's influence is the difference between its clones."""
    found, layout = influences(block, recipe, plan, by_cluster=False), plan.layout
    if found is None:
        return {}
    subjects, sums = summed_by(found.owner, found.values)
    frequency = block.people.frequency[subjects - block.people.subject[0]]
    by_method = zip(layout.methods, sums, strict=True)
    return {method: moments_of(values, layout.reference, layout.banded, frequency) for method, values in by_method}
