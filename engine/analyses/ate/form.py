"""The form of `ate`'s models: checking it, and choosing it under --adapt."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from dr_engine.analyses.ate.estimators import AIPTW, METHODS
from dr_engine.analyses.ate.fitting import Fitted, fit_models
from dr_engine.analyses.ate.formulas import Formulas, read_formulas
from dr_engine.analyses.ate.models import MODELLING, WEIGHTING, Models, Treatment, specify_models, treatment_of
from dr_engine.analyses.ate.options import AteOptions
from dr_engine.analyses.ate.risks import Risks, estimate_risks
from dr_engine.analyses.ate.tested_rows import CoxRows, TreatmentRows, over_fits, weight_sums
from dr_engine.model_form import adapted
from dr_engine.model_form.fits import (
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
from dr_engine.model_form.suspects import FormCheck, check_form
from dr_engine.models.population import Population
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.sources.opening import Sources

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
