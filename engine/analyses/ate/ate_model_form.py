"""Score tests of the terms that `ate`'s models lack."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from dr_engine.analyses.ate.nuisance import Nuisance
from dr_engine.analyses.ate.nuisance_fitting import Fitted, fit_models
from dr_engine.analyses.ate.nuisance_models import (
    MODELLING,
    WEIGHTING,
    Formulas,
    Models,
    Treatment,
    read_formulas,
    specify_models,
    treatment_of,
)
from dr_engine.analyses.ate.options import AteOptions
from dr_engine.analyses.ate.risk_estimators import AIPTW, METHODS
from dr_engine.analyses.ate.standardised_risks import Risks, estimate_risks
from dr_engine.model_form import adapted
from dr_engine.model_form.fitted_models import (
    CENSORING,
    COMPETING,
    EVENT,
    TREATMENT,
    Fits,
    ModelOption,
    RowKernel,
    TestedFit,
    largest_by_term,
    options_by_status,
    with_formulas,
)
from dr_engine.model_form.form_check import FormCheck, check_form
from dr_engine.model_form.scores import ModelRows, variance_of
from dr_engine.models.cox.event_times import padded
from dr_engine.models.cox.partial_likelihood import CoxPoint, while_at_risk
from dr_engine.models.design_matrix import case_weights, chunks, is_among
from dr_engine.models.propensity import Population, Propensity
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.blocks import Block, Columns, add
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Column, Expression
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.resampling import scrambled
from dr_engine.sql.sources.opening import Sources

# The rows of `ate`'s models, as score tests need them.
#
# A Cox model's residual is the martingale residual, and its variance the expected number of events. That ignores how
# the risk sets' means drift, and makes a test a little conservative. Past two levels, the treatment has a test for
# each.

_ROWS_AT_ONCE = 8_192
_ESTIMATE = np.zeros(1, int)


class CoxRows:
    """Follow-up counts `until` a time rank."""

    def __init__(self, point: CoxPoint, until: int | None) -> None:
        self._point, self._until = point, until
        self._running, self._relief = point.times.running(point.times.ties.first[0]), padded(point.times.ties.first[1])

    def events(self, rows: Columns, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each has the event, and how many it is expected to have."""
        point, event = self._point, is_among(rows["exit_type"], self._point.model.events)
        event &= rows["exit_rank"] <= (np.inf if self._until is None else self._until)
        hazard = while_at_risk(self._running, self._relief, *point.risk_sets(rows, _ESTIMATE, self._until), event)
        return event, (hazard * point.scores(design, rows, _ESTIMATE))[0]

    def __call__(self, rows: Columns, rate: float) -> ModelRows:
        design = self._point.design(rows)
        event, expected = self.events(rows, design)
        # Its non-events are all the other subjects of each risk set, so the events are always the fewer.
        outcomes = np.array([np.inf, rows["frequency"] @ event / rate])
        return _rows(rows, np.vstack([np.ones(len(event)), design]), event - expected, expected, outcomes)


@dataclass(frozen=True)
class TreatmentRows:
    model: Propensity
    level: int

    def __call__(self, rows: Columns, rate: float) -> ModelRows:
        design, received = self.model.design(rows), self.model.received(rows)[self.level]
        chance = self.model.probabilities(design, slice(1))[0, self.level]
        outcomes = np.bincount(received, rows["frequency"], 2) / rate
        return _rows(rows, design, received - chance, chance * (1 - chance), outcomes)


def _rows(
    rows: Columns, design: np.ndarray, residual: np.ndarray, expected: np.ndarray, outcomes: np.ndarray
) -> ModelRows:
    def value(expression: Expression) -> np.ndarray:
        return NUMPY.evaluate(expression, lambda part: rows[part.name] if isinstance(part, Column) else None)

    variance = variance_of(residual, expected) * case_weights(rows) * rows["weight"]
    return ModelRows(design, residual * case_weights(rows), variance, outcomes, value)


def over_fits(
    block: Block, fits: Mapping[Hashable, CoxRows | TreatmentRows], rate: float, kernel: RowKernel
) -> dict[Hashable, Any]:
    """On the subjects who are drawn at this `rate`."""
    every, sums = block.tables["rows"], dict[Hashable, Any]()
    if offered := block.tables.get("offered"):  # the columns that no model has yet
        order = np.argsort(offered["subject"])[every["subject"] - block.first]
        every = {name: column[order] for name, column in offered.items()} | every
    drawn = np.flatnonzero(scrambled(every["subject"].astype(np.int64), 0, 3) < rate * 2.0**32)
    for chunk in chunks(len(drawn), 1, _ROWS_AT_ONCE):
        rows = {name: column[drawn[chunk]] for name, column in every.items()}
        sums = add(sums, {key: kernel(key, rows_of(rows, rate)) for key, rows_of in fits.items()})
    return sums


def weight_sums(block: Block, nuisance: Nuisance) -> np.ndarray:
    """By level, the sums of the weights and of their squares, over those who are not censored before the horizon."""
    rows, model = block.tables["rows"], nuisance.propensity
    received = model.received(rows)
    weight = 1 / (model.probabilities(model.design(rows), slice(1))[0] * received).sum(0)
    for hazard in filter(None, nuisance.censoring):
        censored, expected = CoxRows(hazard.point, hazard.last_rank).events(rows, hazard.point.design(rows))
        weight = np.where(censored, 0, weight * np.exp(expected))
    weight = weight * rows["weight"]
    return np.array([received @ (weight * rows["frequency"]), received @ (weight**2 * rows["frequency"])])


# The form of `ate`'s models: checking it, and choosing it under --adapt.

_CHECKED_SUBJECTS, _CHECKED_CELLS = 200_000, 6_000_000
_BLOCK_CELLS = 2**22


class Form:
    """The models of one cohort, under any formulas."""

    def __init__(
        self, executor: Executor, sources: Sources, cohort: Cohort, designer: Designer, treatment: Treatment
    ) -> None:
        self._executor, self._cohort, self._designer, self._treatment = executor, cohort, designer, treatment
        self._formulas = partial(read_formulas, is_column=sources.has_column)

    def fit(self, options: AteOptions, population: Population | None = None) -> tuple[Models, Fitted]:
        """Of both sides, whatever the methods."""
        formulas = self._formulas(options)
        # Hundreds of candidates would make every query slow to compile.
        names = [options.treatment or "", *(name for formula in formulas.all for name in formula.columns)]
        given = self._executor, self._designer, adapted.without_candidates(self._cohort, names), self._treatment
        efron, methods = options.ties == "efron", [METHODS[AIPTW]]
        models = specify_models(*given, formulas, methods, efron=efron, horizon=options.horizon, population=population)
        return models, fit_models(*given, models, options.at, options.truncate_weights)

    def checked(self, options: AteOptions, models: Models, fitted: Fitted, risks: Risks) -> FormCheck:
        """The move is aiptw's, as (levels, horizons). Only the follow-up to the last horizon is tested."""

        def moved_by(outcome: Mapping[ModelOption, Formula]) -> np.ndarray:
            refitted = self.fit(with_formulas(options, outcome), models.population)
            again = estimate_risks(self._cohort, *refitted, options.at)
            return again.values[AIPTW] - risks.values[AIPTW]

        wanted = min(_CHECKED_SUBJECTS, _CHECKED_CELLS / (1 + len(models.propensity.columns)))
        rate = 1.0 if self._cohort.frequencies else min(1.0, wanted / self._cohort.size)
        with self._executor.journal.quiet():
            return check_form(self.tested(options, models, fitted, rate, to_the_horizon=True), moved_by)

    def tested(
        self, options: AteOptions, models: Models, fitted: Fitted, rate: float = 1.0, *, to_the_horizon: bool = False
    ) -> Fits:
        """On the subjects who are drawn at this `rate`."""
        formulas, nuisance, blocks = self._formulas(options), fitted.nuisance, fitted.sample.blocks
        model_options, size = self._model_options(formulas, models), sum(self._cohort.people)
        wide, spells = blocks, self._cohort.spells
        if offered := [x.key for x in self._cohort.variables.values() if x.key not in models.rows.columns]:
            tables = {"rows": models.rows.drop("id"), "offered": spells.select("subject", *dict.fromkeys(offered))}
            wide = self._executor.blocks(tables, [self._cohort.size], _BLOCK_CELLS // (len(offered) + 50))
        each: dict[Hashable, TestedFit] = {}
        rows: dict[Hashable, CoxRows | TreatmentRows] = {}
        for position, (model, hazard) in enumerate(zip(models.hazards, nuisance.hazards, strict=True)):
            if model and hazard:
                rows[model.name] = CoxRows(hazard.point, hazard.last_rank if to_the_horizon else None)
                each[model.name] = TestedFit(model_options[position][0], 0, size, rate, len(model.design))
        propensity, levels = nuisance.propensity, len(self._treatment.levels)
        slopes = np.abs(propensity.coefficients.reshape(levels - 1, -1)[:, 1:]).max(0)
        largest = largest_by_term(propensity.columns, slopes)
        for level in range(levels == 2, levels):
            rows[level] = TreatmentRows(propensity, level)
            each[level] = TestedFit(TREATMENT, 0, size, rate, len(slopes), largest, given_once=True)

        def reduce(step: str, keys: Sequence[Hashable], kernel: RowKernel) -> dict[Hashable, Any]:
            return wide.reduce(step, partial(over_fits, fits={k: rows[k] for k in keys}, rate=rate, kernel=kernel))

        @cache
        def effective_sizes() -> np.ndarray:
            total, squares = blocks.reduce("Effective size of the weights", partial(weight_sums, nuisance=nuisance))
            return np.where(total == 0, 0, total**2 / squares)

        in_use = {TREATMENT: formulas.treatment} | dict(
            pair for pair, m in zip(model_options, models.hazards, strict=True) if m
        )
        barred = {TREATMENT: {self._treatment.key}}
        return Fits(self._executor, self._cohort, self._designer, in_use, each, reduce, effective_sizes, barred)

    def _model_options(self, formulas: Formulas, models: Models) -> list[tuple[ModelOption, Formula]]:
        """For each of `Models.hazards`."""
        sets = formulas.competing.assigned(self._cohort, "competing")
        pairs = zip(sets, options_by_status(COMPETING, formulas.competing), strict=False)
        competing = {exit_type: model_option for (exit_types, _), model_option in pairs for exit_type in exit_types}
        censoring = options_by_status(CENSORING, formulas.censoring)[: len(models.censoring)]
        return [(EVENT, formulas.event), *(competing[exit_type] for exit_type in sorted(competing)), *censoring]


def adapt(executor: Executor, sources: Sources, cohort: Cohort, options: AteOptions) -> adapted.Adapted:
    def fitting() -> tuple[Callable[[AteOptions], Fits], Formula]:
        designer, formulas = Designer(executor, cohort), read_formulas(options, sources.has_column)
        treatment = treatment_of(designer, cohort, options.treatment or "", formulas)
        designer.check_domains(formulas.all, cohort.spells)
        form = Form(executor, sources, cohort, designer, treatment)
        return lambda given: form.tested(given, *form.fit(given)), formulas.candidates

    weights, outcome = (bool(side & set(options.method)) for side in (WEIGHTING, MODELLING))
    return adapted.adapt(executor.journal, options, fitting, weights=weights, outcome=outcome)
