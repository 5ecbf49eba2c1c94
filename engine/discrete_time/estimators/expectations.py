"""The sums behind gformula, dr and aipcw on one panel: exact, or along simulated paths."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dr_engine.discrete_time.estimators import aipcw, dr, gformula
from dr_engine.discrete_time.estimators.path_risks import PathRisks, follow_paths, observed_means
from dr_engine.discrete_time.estimators.paths import BASELINE, CENSORED, SAMPLED, Paths, lay_paths, perturbations
from dr_engine.discrete_time.estimators.sums import Expectations, Expected
from dr_engine.discrete_time.fitted_panel import FittedPanel, FittedRows
from dr_engine.discrete_time.methods import AIPCW, DR, GFORMULA
from dr_engine.models.pooled.fit import over_subjects
from dr_engine.sql.execution.blocks import add

_PATH_CELLS = 2**20
_MOST_KEPT_RUNS = 8


@dataclass(frozen=True)
class SimulationSums:
    """For checking the estimate's simulation. In `noise`, the first axis is over the `perturbations` of the draws."""

    noise: Expected
    observed_means: np.ndarray  # both as `PathRisks.means`
    simulated_means: np.ndarray


@dataclass(frozen=True)
class OfEstimate:
    expectations: Expectations
    simulation: SimulationSums | None
    augmentation: np.ndarray  # each subject's, as (subjects, periods)


def of_estimate(fitted: FittedPanel) -> OfEstimate:
    panel, rows, simulation = fitted.panel, fitted.estimate, fitted.models.simulation
    multiplicity = panel.multiplicity(1)
    if not simulation:
        expected, augmentation = _exact(fitted, rows, multiplicity)
        return OfEstimate(_expectations(fitted, rows, multiplicity, expected), None, augmentation[0])
    runs = enumerate(_path_runs(fitted, from_baseline=True))
    expected, noise, means, augmentation = reduce(add, (_simulate_estimate(fitted, paths, run) for run, paths in runs))
    weight = rows.weights.weight[0] * panel.case_weight[:, None]
    checks = SimulationSums(noise, observed_means(panel, simulation, rows.outcomes.at_risk, weight), means)
    return OfEstimate(_expectations(fitted, rows, multiplicity, expected), checks, augmentation)


class OfReplicates:
    """All replicates follow the same paths, which are laid just once if they are few."""

    def __init__(self, fitted: FittedPanel) -> None:
        self._fitted, runs = fitted, _draw_runs(fitted)
        self.draws_at_once = len(runs[0])
        self._kept = list(self._paths()) if fitted.models.simulation and len(runs) <= _MOST_KEPT_RUNS else None

    def under(self, rows: FittedRows, multiplicity: np.ndarray) -> Expectations:
        fitted = self._fitted
        if fitted.models.simulation:
            runs = self._kept or self._paths()
            expected = reduce(add, (_simulate_replicates(fitted, rows, paths, multiplicity) for paths in runs))
        else:
            expected = _exact(fitted, rows, multiplicity)[0]
        return _expectations(fitted, rows, multiplicity, expected)

    def _paths(self) -> Iterable[Paths]:
        return _path_runs(self._fitted, from_baseline=GFORMULA in self._fitted.plan.methods)


def _expectations(fitted: FittedPanel, rows: FittedRows, multiplicity: np.ndarray, expected: Expected) -> Expectations:
    modelled = dr.unweighted_model(multiplicity, rows) if DR in fitted.plan.methods else None
    eventless = multiplicity @ (rows.outcomes.at_risk | rows.outcomes.lost)
    return Expectations(multiplicity.sum(1, keepdims=True), eventless, modelled, expected)


def _exact(fitted: FittedPanel, rows: FittedRows, multiplicity: np.ndarray) -> tuple[Expected, np.ndarray]:
    """The expected sums when nothing is simulated, and each subject's augmentation (replicates, subjects, periods)."""
    augmentation = aipcw.exact(*rows.martingales.around_events(fitted.models.roles), rows.hazards)
    from_baseline = over_subjects(multiplicity, gformula.exact(rows.hazards))
    return Expected(
        from_baseline, dr.exact(multiplicity, rows), over_subjects(multiplicity, augmentation)
    ), augmentation


def _draw_runs(fitted: FittedPanel) -> list[np.ndarray]:
    draws, at_once = fitted.plan.draws, max(3, _PATH_CELLS // fitted.panel.exit_type.size)
    return np.array_split(np.arange(draws), math.ceil(draws / at_once))


def _path_runs(fitted: FittedPanel, *, from_baseline: bool) -> Iterator[Paths]:
    """A few draws at a time. Starts follow the estimate's model; a replicate reweights them by its own."""
    plan, panel, simulation = fitted.plan, fitted.panel, fitted.models.simulation
    assert simulation
    shares = aipcw.start_shares(*fitted.uncapped.martingales.around_events(fitted.models.roles), fitted.outcomes)
    needed = {
        BASELINE: np.full(len(shares), from_baseline),
        CENSORED: fitted.outcomes.leaves.any(1) & (DR in plan.methods or AIPCW in plan.methods),
        SAMPLED: shares.any(1) & (AIPCW in plan.methods),
    }
    subjects_by_kind = {kind: np.flatnonzero(subjects) for kind, subjects in needed.items()}
    for draws in _draw_runs(fitted):
        yield lay_paths(panel, draws, plan.seed, subjects_by_kind, shares, simulation.noise(panel, draws, plan.seed))


def _path_risks(fitted: FittedPanel, rows: FittedRows, paths: Paths, *, with_means: bool) -> PathRisks:
    assert fitted.models.simulation
    factors = aipcw.path_factors(*rows.martingales.around_events(fitted.models.roles), paths)
    return follow_paths(fitted.panel, fitted.models.simulation, rows, paths, factors, with_means=with_means)


def _over_paths(weight: np.ndarray, paths: Paths, path_risks: PathRisks) -> Expected:
    """`weight` is (replicates, columns, paths), and the sums have a row for each pair of those two."""
    parts = (
        gformula.simulated(weight, paths, path_risks),
        dr.simulated(weight, path_risks),
        aipcw.simulated(weight, paths, path_risks),
    )
    return Expected(*(part.reshape(-1, *part.shape[2:]) for part in parts))


def _simulate_replicates(fitted: FittedPanel, rows: FittedRows, paths: Paths, multiplicity: np.ndarray) -> Expected:
    if len(multiplicity) == 1:  # a third of the subjects are absent from any one resample
        paths = paths.of(multiplicity[0] > 0)
    weight = multiplicity[:, None, paths.row] / fitted.plan.draws
    return _over_paths(weight, paths, _path_risks(fitted, rows, paths, with_means=False))


def _simulate_estimate(
    fitted: FittedPanel, paths: Paths, run: int
) -> tuple[Expected, Expected, np.ndarray, np.ndarray]:
    """One run's share of the expected sums, their noise, the covariate means, and each subject's augmentation."""
    panel, draws = fitted.panel, fitted.plan.draws
    path_risks, weight = (
        _path_risks(fitted, fitted.estimate, paths, with_means=True),
        panel.case_weight[paths.row] / draws,
    )
    return (
        _over_paths(weight[None, None], paths, path_risks),
        _over_paths(perturbations(panel, paths, weight, fitted.plan.seed + run)[None], paths, path_risks),
        path_risks.means,
        aipcw.simulated_by_subject(paths, path_risks, len(panel.subject)) / draws,
    )
