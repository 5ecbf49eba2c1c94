"""The kernel that turns a panel and its fitted models into the sums that the estimators combine."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dr_engine.dependent_censoring import estimators
from dr_engine.dependent_censoring.futures import (
    Observed,
    Sums,
    exact_futures,
    over_subjects,
    simulated_futures,
    tracked,
)
from dr_engine.dependent_censoring.models import ABSENT, Models
from dr_engine.dependent_censoring.panel import Panel
from dr_engine.dependent_censoring.pooled import Fit
from dr_engine.dependent_censoring.simulation import BASELINE, CENSORED, SAMPLED, Paths, cause_hazards, lay_paths
from dr_engine.inference.design_matrix import CELLS, chunks, is_among
from dr_engine.sql.censoring_weights import inverse_probabilities
from dr_engine.sql.execution.blocks import add
from dr_engine.sql.formulas.dialects import NUMPY

_PATH_CELLS = 2**20


@dataclass(frozen=True)
class SubjectSums:
    """Lists have an entry per group. `fits` are the estimate's own, unless these are replicates.

    The estimate's `counts` come from SQL, and give its influence values; replicates are counted here.
    """

    models: Models
    methods: Sequence[str]
    estimate: list[dict[str, Fit]]
    fits: list[dict[str, Fit]]
    caps: np.ndarray
    draws: int
    seed: int
    replicates: int = 1
    counts: list[Sums] | None = None

    def __call__(self, panel: Panel) -> dict[int, Sums]:
        return {panel.group: _PanelSums(self, panel).sums()}


class _PanelSums:
    def __init__(self, task: SubjectSums, panel: Panel) -> None:
        self.task, self.panel, self.models = task, panel, task.models
        models, ending = task.models, panel.ending
        self.events = [is_among(ending, codes) for codes in (models.event_codes, models.competing_codes)]
        self.censored = is_among(ending, models.censored_codes)
        self.at_risk = (ending != ABSENT) & ~(self.censored & models.grid.censoring_first)
        self.lost = self.censored.any(1, keepdims=True) & ~self.at_risk
        # The rows of aipcw's sum in which the subject stays uncensored.
        self.stays = (ending != ABSENT) & ~self.censored
        if not models.grid.censoring_first:
            self.stays &= ~self.events[0] & ~self.events[1] & (panel.period < models.grid.periods)
        fits = task.estimate[panel.group]
        self.designs = {
            model.name: (fits[model.name].baseline_design(panel), fits[model.name].varying_design(panel))
            for model in (*models.censoring, *models.hazards)
        }
        self.draw_runs = np.array_split(np.arange(task.draws), -(-task.draws // max(3, _PATH_CELLS // ending.size)))
        self._paths: list[Paths] = []

    def sums(self) -> Sums:
        copies, fits = self.panel.copies(self.task.replicates), self.task.fits[self.panel.group]
        cells = self.panel.ending.size * (len(self.draw_runs[0]) if self.models.simulated else 8)
        parts = [
            self._of_replicates(copies[chunk], {name: fit[chunk] for name, fit in fits.items()})
            for chunk in chunks(len(copies), cells, 8 * CELLS)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _weights(self, fits: dict[str, Fit], cap: float) -> tuple[np.ndarray, np.ndarray]:
        """Each row's weight in the event's risk set, and its (C(k) - lam(k)) / pi(k)."""
        log_odds = [fits[model.name].predictor(*self.designs[model.name]) for model in self.models.censoring]
        if not log_odds:
            return self.at_risk[None] * 1.0, np.zeros((1, *self.at_risk.shape))
        before, after = inverse_probabilities(log_odds, lambda x: np.cumsum(x, -1), NUMPY)
        if cap < np.inf:
            before, after = np.minimum(before, cap), np.minimum(after, cap)
        # That is 1/pi(k-1) - (1 - C(k))/pi(k), which stays finite where everyone is censored.
        martingale = before * (self.stays | self.censored) - after * self.stays
        return (after if self.models.grid.censoring_first else before) * self.at_risk, martingale

    def _of_replicates(self, copies: np.ndarray, fits: dict[str, Fit]) -> Sums:
        task, models = self.task, self.models
        weight, martingale = self._weights(fits, task.caps[self.panel.group])
        sums = {"subjects": copies.sum(1, keepdims=True), "lost": copies @ self.lost}
        if task.counts is None:
            for name, rows in zip(("at_risk", "event", "competing"), (self.at_risk, *self.events), strict=True):
                sums[name], sums[f"weighted_{name}"] = copies @ rows, over_subjects(copies, weight * rows)
        if models.hazards:
            hazards = cause_hazards([fits[each.name].predictor(*self.designs[each.name]) for each in models.hazards])
            excess = self.at_risk - weight
            sums["unweighted_model"] = np.stack([over_subjects(copies, excess * each) for each in hazards], 1)
            seen = Observed(copies, hazards, martingale, self.lost)
            sums |= (
                self._simulated(fits, seen) if models.simulated else exact_futures(seen, models.grid.censoring_first)
            )
        own_augmentation = sums.pop("own_augmentation", None)
        if task.counts is not None:
            sums |= self._spread(task.counts[self.panel.group], weight[0], own_augmentation)
            uncapped = martingale if task.caps[self.panel.group] == np.inf else self._weights(fits, np.inf)[1]
            shortfall = np.cumsum(uncapped[0], 1)
            sums["shortfall"] = np.array([shortfall.sum(0), np.einsum("ik,ik->k", shortfall, shortfall)])
        return sums

    def _simulated(self, fits: dict[str, Fit], seen: Observed) -> Sums:
        task, panel = self.task, self.panel
        parts = (
            simulated_futures(panel, self.models, fits, seen, paths, task.draws, task.seed + i if task.counts else None)
            for i, paths in enumerate(self._path_runs())
        )
        return reduce(add, parts)

    def _path_runs(self) -> Iterator[Paths]:
        """Starts are sampled by the estimate's own model; a replicate reweights them by its own."""
        if self._paths:
            yield from self._paths
            return
        methods, kept = set(self.task.methods), len(self.draw_runs) <= 8 and self.task.replicates > 1
        odds = np.maximum(-self._weights(self.task.estimate[self.panel.group], np.inf)[1][0], 0) * self.stays
        needed = {
            BASELINE: np.full(len(odds), "gformula" in methods or self.task.counts is not None),
            CENSORED: self.censored.any(1) & bool(methods & {"dr", "aipcw"}),
            SAMPLED: odds.any(1) & ("aipcw" in methods),
        }
        starters = {kind: np.flatnonzero(rows) for kind, rows in needed.items()}
        for draws in self.draw_runs:
            paths = lay_paths(self.panel, self.models, draws, self.task.seed, starters, odds)
            self._paths += [paths] * kept
            yield paths

    def _spread(self, counts: Sums, weight: np.ndarray, own_augmentation: np.ndarray | None) -> Sums:
        """Squared influence values of the risk and of its area, and the observed covariate means."""
        sums = {}
        for method in {"km", *self.task.methods} & {"km", "ipcw", "aipcw"}:
            if method == "aipcw":
                values = np.cumsum(weight * self.events[0] + own_augmentation, 1)
            else:
                values = estimators.influence(counts, method, weight if method == "ipcw" else self.at_risk, self.events)
            sums[f"{method}_squares"] = np.array(
                [np.einsum("ik,ik->k", v, v) for v in (values, estimators.area(values))]
            )
        if self.models.simulated:
            seen = [np.where(self.at_risk, NUMPY.evaluate(each, self.panel.leaf), 0) for each in tracked(self.models)]
            sums["observed_means"] = np.array(
                [[*((weight * v**power).sum(0) for v in seen), weight.sum(0)] for power in (1, 2)]
            )
        return sums
