"""The kernels that turn a panel and its fitted models into the estimators' sums."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from dr_engine.analyses.estimate.covariates.futures import Futures, follow_paths, observed_means
from dr_engine.analyses.estimate.covariates.paths import BASELINE, CENSORED, SAMPLED, Paths, lay_paths, perturbations
from dr_engine.analyses.estimate.estimators import aipcw, dr, gformula
from dr_engine.analyses.estimate.estimators.sums import Expected, GroupSums, SimulationSums, Spread, Sums
from dr_engine.analyses.estimate.models import ANALYTIC, SIMULATING, Models
from dr_engine.discrete_time import product_limit, sequential
from dr_engine.discrete_time.models import Course, FittedPanel
from dr_engine.discrete_time.sequential_influence import Solution, targeted_influence
from dr_engine.discrete_time.weight_checks import no_shortfall, shortfall_of
from dr_engine.inference.bootstrap import joined
from dr_engine.inference.clustered import Influences
from dr_engine.inference.influence import Moments, Targets, moments_of, squares_with_area
from dr_engine.models.design_matrix import CELLS, chunks
from dr_engine.models.pooled.fit import Fit, over_subjects
from dr_engine.models.pooled.panel import Outcomes, Panel
from dr_engine.models.pooled.weights import Counts, PanelWeights, RiskSets, martingale, panel_counts
from dr_engine.sql.execution.blocks import add

_PATH_CELLS = 2**20
_MOST_KEPT_RUNS = 8


@dataclass(frozen=True)
class Recipe:
    """What the estimate and its replicates share. `fits` and `caps` are the estimate's, for each group."""

    methods: Sequence[str]
    models: Models
    fits: list[dict[str, Fit]]
    caps: np.ndarray
    draws: int
    seed: int


def estimate_sums(panel: Panel, recipe: Recipe, risk_sets: Sequence[RiskSets]) -> dict[int, GroupSums]:
    """The counts here are 0: `risks._one_pass` puts in SQL's `risk_sets`, which the influence values need too."""
    prepared, counts = _PreparedPanel(panel, recipe), risk_sets[panel.group]
    copies, outcomes, nothing = panel.copies(1), prepared.outcomes, np.zeros((1, recipe.models.grid.periods))
    observed = prepared.estimate
    weight = observed.weight[0]
    expected, simulation, augmentation = _expected(prepared, observed)

    ipcw = powers = np.zeros((2, recipe.models.grid.periods))
    if "ipcw" in recipe.methods:
        ipcw = squares_with_area(product_limit.influence(counts.weighted, outcomes, weight), panel.variance_weight)
    if "aipcw" in recipe.methods:
        powers = aipcw.power_sums(aipcw.terms(outcomes, weight, augmentation), panel.variance_weight)
    shortfall = no_shortfall(outcomes)
    if recipe.models.censoring:
        shortfall = shortfall_of(prepared.uncapped.course.weights, prepared.uncapped.martingale, outcomes, panel)
    spread = Spread(_km_squares(panel, outcomes, counts.plain), ipcw, powers, shortfall)
    no_counts = Counts(nothing, nothing, nothing)
    return {
        panel.group: GroupSums(_sums(prepared, copies, observed, (no_counts, no_counts), expected), spread, simulation)
    }


def _km_squares(panel: Panel, outcomes: Outcomes, counts: Counts) -> np.ndarray:
    """Those who leave alike have the same influence on km, so one stands for them all."""
    ending = panel.ending[np.arange(len(panel.last)), panel.last - 1]
    exits = panel.last * 2**8 + ending  # an ending is one byte
    _, examples, kind = np.unique(exits, return_index=True, return_inverse=True)
    theirs = outcomes.of(examples)
    values = product_limit.influence(counts, theirs, theirs.at_risk)
    return squares_with_area(values, np.bincount(kind, panel.variance_weight))


def targeted_moments(panel: Panel, recipe: Recipe, solutions: Sequence[Solution]) -> dict[int, Moments]:
    fits = recipe.fits[panel.group]
    course = FittedPanel(panel, recipe.models, fits).course(fits, recipe.caps[panel.group])
    values = targeted_influence(course, solutions[panel.group]) * panel.sampling[:, None]
    return {panel.group: moments_of(values[None], frequency=panel.frequency)}


def influences(
    panel: Panel, recipe: Recipe, groups: Sequence[GroupSums], solutions: Sequence[Solution], targets: Targets
) -> Influences:
    """Each subject's values under the methods that have them. aipcw's paths are drawn again, as they were."""
    prepared, sums = _PreparedPanel(panel, recipe), groups[panel.group].sums
    observed = prepared.estimate
    outcomes, values = prepared.outcomes, []
    for method in (method for method in recipe.methods if method in ANALYTIC):
        if method == "tmle":
            values.append(targeted_influence(observed.course, solutions[panel.group]))
        elif method == "aipcw":
            terms = aipcw.terms(outcomes, observed.weight[0], _expected(prepared, observed)[2])
            values.append(targets.of_curves((terms - aipcw.risk(sums)) / sums.subjects))
        else:
            counts, weight = (sums.plain, outcomes.at_risk) if method == "km" else (sums.weighted, observed.weight[0])
            values.append(targets.of_curves(product_limit.influence(counts, outcomes, weight)))
    return Influences(np.array(values)[:, None] * panel.case_weight[:, None], [panel.group], panel.baseline["cluster"])


def replicate_sums(
    panel: Panel, recipe: Recipe, refits: Sequence[Mapping[str, Fit]], replicates: int
) -> dict[int, Sums]:
    """`refits` has each group's fits, with a row of coefficients for each replicate."""
    prepared, parts = _PreparedPanel(panel, recipe), []
    path_runs = partial(prepared.path_runs, from_baseline="gformula" in recipe.methods)
    kept = list(path_runs()) if recipe.models.simulated and len(prepared.draw_runs) <= _MOST_KEPT_RUNS else None
    all_copies = panel.copies(replicates)
    cells = panel.ending.size * (len(prepared.draw_runs[0]) if recipe.models.simulated else 8)
    for chunk in chunks(replicates, cells, 8 * CELLS):
        copies = all_copies[chunk]
        observed = prepared.observed_under({name: fit[chunk] for name, fit in refits[panel.group].items()})
        if recipe.models.simulated:
            expected = reduce(
                add, (_simulate_replicates(prepared, observed, paths, copies) for paths in kept or path_runs())
            )
        else:
            expected = _exact(prepared, copies, observed)[0]
        parts.append(
            _sums(prepared, copies, observed, panel_counts(copies, prepared.outcomes, observed.weight), expected)
        )
    return {panel.group: joined(parts)}


@dataclass(frozen=True)
class _Observed:
    """The observed rows under a few replicates' `fits`, as (replicates, subjects, periods)."""

    fits: Mapping[str, Fit]
    course: Course
    martingale: np.ndarray

    @property
    def weight(self) -> np.ndarray:
        return self.course.weights.weight

    @property
    def hazards(self) -> list[np.ndarray]:
        return self.course.hazards


class _PreparedPanel(FittedPanel):
    """A panel, with what does not change between replicates."""

    def __init__(self, panel: Panel, recipe: Recipe) -> None:
        super().__init__(panel, recipe.models, recipe.fits[panel.group])
        self.recipe, self.models = recipe, recipe.models
        draws_at_once = max(3, _PATH_CELLS // panel.ending.size)
        self.draw_runs = np.array_split(np.arange(recipe.draws), math.ceil(recipe.draws / draws_at_once))
        self._fits, self._cap = recipe.fits[panel.group], recipe.caps[panel.group]
        self.estimate = self.uncapped = self.observed_under(self._fits)
        if self._cap < np.inf:
            weights = self.weights(self._fits, np.inf)
            self.uncapped = _Observed(
                self._fits, replace(self.estimate.course, weights=weights), self._martingale(weights)
            )

    def observed_under(self, fits: Mapping[str, Fit]) -> _Observed:
        course = self.course(fits, self._cap)
        return _Observed(fits, course, self._martingale(course.weights))

    def path_runs(self, *, from_baseline: bool) -> Iterator[Paths]:
        """A few draws at a time. Starts follow the estimate's model; a replicate reweights them by its own."""
        recipe, methods = self.recipe, set(self.recipe.methods)
        shares = aipcw.start_shares(self.uncapped.martingale[0], self.outcomes)
        needed = {
            BASELINE: np.full(len(shares), from_baseline),
            CENSORED: self.outcomes.censored.any(1) & bool(methods & {"dr", "aipcw"}),
            SAMPLED: shares.any(1) & ("aipcw" in methods),
        }
        starters = {kind: np.flatnonzero(subjects) for kind, subjects in needed.items()}
        for draws in self.draw_runs:
            yield lay_paths(self.panel, self.models, draws, recipe.seed, starters, shares)

    def _martingale(self, weights: PanelWeights) -> np.ndarray:
        return martingale(weights, self.outcomes) if self.models.censoring else np.zeros(weights.weight.shape)


def _sums(
    prepared: _PreparedPanel, copies: np.ndarray, observed: _Observed, counts: tuple[Counts, Counts], expected: Expected
) -> Sums:
    outcomes, methods = prepared.outcomes, prepared.recipe.methods
    modelled = expected.of_censored
    if "dr" in methods:
        modelled = dr.unweighted_model(copies, outcomes, observed.weight, observed.hazards)
    regressions = sequential.sums_of(observed.course, copies) if sequential.SEQUENTIAL & set(methods) else None
    return Sums(copies.sum(1, keepdims=True), *counts, copies @ outcomes.lost, modelled, expected, regressions)


def _expected(prepared: _PreparedPanel, observed: _Observed) -> tuple[Expected, SimulationSums | None, np.ndarray]:
    """The estimate's expected sums, the checks of any simulation, and each subject's augmentation."""
    panel, models = prepared.panel, prepared.models
    if not models.simulated:
        expected, augmentation = _exact(prepared, panel.copies(1), observed)
        return expected, None, augmentation[0]
    runs = enumerate(prepared.path_runs(from_baseline=True))
    expected, noise, means, augmentation = reduce(
        add, (_simulate_estimate(prepared, observed, paths, run) for run, paths in runs)
    )
    seen = observed_means(panel, models, prepared.outcomes.at_risk, observed.weight[0] * panel.case_weight[:, None])
    return expected, SimulationSums(noise, seen, means), augmentation


def _exact(prepared: _PreparedPanel, copies: np.ndarray, observed: _Observed) -> tuple[Expected, np.ndarray]:
    """The expected sums when nothing is simulated, and each subject's augmentation (replicates, subjects, periods)."""
    if not SIMULATING & set(prepared.recipe.methods):
        zeros = np.zeros((len(copies), prepared.models.grid.periods))
        return Expected(zeros, zeros[:, None], zeros), np.zeros(observed.weight.shape)
    augmentation = aipcw.exact(observed.martingale, observed.hazards, prepared.models.grid.censoring_first)
    from_baseline = over_subjects(copies, gformula.exact(observed.hazards))
    return Expected(
        from_baseline, dr.exact(copies, prepared.outcomes, observed.hazards), over_subjects(copies, augmentation)
    ), augmentation


def _over_paths(weight: np.ndarray, paths: Paths, futures: Futures, terms: np.ndarray) -> Expected:
    """`weight` is (replicates, columns, paths), and the sums have a row for each pair of those two."""
    parts = (
        gformula.simulated(weight, paths, futures),
        dr.simulated(weight, futures),
        aipcw.simulated(weight, terms, paths, futures),
    )
    return Expected(*(part.reshape(-1, *part.shape[2:]) for part in parts))


def _simulate_replicates(prepared: _PreparedPanel, observed: _Observed, paths: Paths, copies: np.ndarray) -> Expected:
    if len(copies) == 1:  # a third of the subjects are absent from any one resample
        paths = paths.of(copies[0] > 0)
    futures = follow_paths(prepared.panel, prepared.models, observed.fits, observed.hazards, paths, with_means=False)
    weight = copies[:, None, paths.row] / prepared.recipe.draws
    return _over_paths(weight, paths, futures, aipcw.path_terms(observed.martingale, paths))


def _simulate_estimate(
    prepared: _PreparedPanel, observed: _Observed, paths: Paths, run: int
) -> tuple[Expected, Expected, np.ndarray, np.ndarray]:
    """One run's share of the expected sums, their noise, the covariate means, and each subject's augmentation."""
    panel, draws = prepared.panel, prepared.recipe.draws
    futures = follow_paths(panel, prepared.models, observed.fits, observed.hazards, paths, with_means=True)
    terms, weight = aipcw.path_terms(observed.martingale, paths), panel.case_weight[paths.row] / draws
    return (
        _over_paths(weight[None, None], paths, futures, terms),
        _over_paths(perturbations(panel, paths, weight, prepared.recipe.seed + run)[None], paths, futures, terms),
        futures.means,
        aipcw.simulated_by_subject(terms, paths, futures, len(panel.subject)) / draws,
    )
