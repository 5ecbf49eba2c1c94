"""Testing many candidates in many fits, in one pass over the data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from dr_engine.model_form.candidates import MOST_COLUMNS_OF_A_PRODUCT, Candidate, Covariate, Lacking, product_of
from dr_engine.model_form.fitted_models import Fits
from dr_engine.model_form.scores import Bins, ModelRows, Scores, ScoreSums, Tests, product_sums, score_sums
from dr_engine.sql.formulas.expressions import Expression

_RUN = 48  # columns; the products within a run are all summed


@dataclass(frozen=True)
class Screened:
    """One fit's `tests`, and where each candidate is in them: its run's scores, and its columns among those."""

    tests: Tests
    places: Mapping[Candidate, tuple[Scores, list[int]]]

    @property
    def rarer(self) -> float:
        """The lesser of its events and non-events."""
        return float(self.tests.sums.outcomes.min())

    def standardised(self, candidate: Candidate) -> np.ndarray:
        """Nothing if the fit has the term, or cannot take it."""
        if candidate not in self.places:
            return np.empty(0)
        scores, columns = self.places[candidate]
        return scores.standardised(columns)

    def enter(self, candidate: Candidate) -> None:
        if candidate in self.places:
            scores, columns = self.places[candidate]
            scores.enter(columns)


def screen(
    fits: Fits, candidates: Sequence[Candidate], bins: Sequence[Bins] = (), *, together: bool = False
) -> dict[Hashable, Screened]:
    """If they are tested `together`, one can enter, and the others' tests then allow for it."""
    runs, places = {}, {}
    for model_option, formula in fits.formulas.items():
        lacking = Lacking(formula)
        needed = {each: lacking.columns(each) for each in candidates if each.suits(fits, model_option)}
        runs[model_option], places[model_option] = _in_runs(needed, np.inf if together else _RUN)
    kernel = partial(_sums, runs={key: runs[fit.model_option] for key, fit in fits.each.items()}, bins=bins)
    sums, screened = fits.reduce("Test the terms that the models lack", list(fits.each), kernel), {}
    for key in (key for key in fits.each if key in sums):
        tests, model_option = Tests(sums[key]), fits.each[key].model_option
        scores = [tests.of_run(run) for run in range(len(runs[model_option]))]
        screened[key] = Screened(
            tests, {each: (scores[run], positions) for each, (run, positions) in places[model_option].items()}
        )
    return screened


def _in_runs(
    needed: Mapping[Candidate, list[Expression]], longest: float
) -> tuple[list[list[Expression]], dict[Candidate, tuple[int, list[int]]]]:
    runs: list[dict[Expression, int]] = []
    places = {}
    for candidate, columns in needed.items():
        if columns:
            if not runs or len(runs[-1]) + len(columns) > longest:
                runs.append({})
            places[candidate] = len(runs) - 1, [runs[-1].setdefault(each, len(runs[-1])) for each in columns]
    return [list(run) for run in runs], places


def _sums(
    key: Hashable, rows: ModelRows, runs: Mapping[Hashable, Sequence[Sequence[Expression]]], bins: Sequence[Bins]
) -> ScoreSums:
    return score_sums(rows, runs[key], bins)


def products(fits: Fits, covariates: Sequence[Covariate], most: int, keys: Sequence[Hashable]) -> list[Candidate]:
    """Of every two covariates. Past the `most` columns, a rough test of them all in these fits picks the likeliest."""
    narrow = [x for x in covariates if 0 < len(x.columns) <= MOST_COLUMNS_OF_A_PRODUCT]
    widths = np.array([len(x.columns) for x in narrow], int)
    pairs = np.array(list(combinations(range(len(narrow)), 2)), int).reshape(-1, 2)
    pairs = pairs[widths[pairs].prod(1) <= MOST_COLUMNS_OF_A_PRODUCT]
    if widths[pairs].prod(1).sum() > most:
        kernel = partial(_product_sums, columns=[column for x in narrow for column in x.columns])
        sums, starts = fits.reduce("Test every product roughly", keys, kernel), np.cumsum(widths) - widths
        rough = np.max([np.where(variance > 0, score**2 / variance, 0) for score, variance in sums.values()], 0)
        by_pair = np.maximum.reduceat(np.maximum.reduceat(rough, starts, 0), starts, 1)
        pairs = pairs[np.argsort(-by_pair[tuple(pairs.T)].round(4), kind="stable")]
        pairs = pairs[np.cumsum(widths[pairs].prod(1)) <= most]
    return [product_of(narrow[i], narrow[j]) for i, j in pairs]


def _product_sums(_: Hashable, rows: ModelRows, columns: Sequence[Expression]) -> tuple[np.ndarray, np.ndarray]:
    return product_sums(rows, columns)
