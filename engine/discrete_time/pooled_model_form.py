"""Score tests of the terms that the pooled models lack."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from dr_engine.discrete_time.estimators import tmle
from dr_engine.discrete_time.estimators.sums import Regressions
from dr_engine.discrete_time.fitted_panel import FittedPanel
from dr_engine.discrete_time.methods import IPCW, TMLE, ModelKind, named, needing
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.discrete_time.pooled_formulas import PooledFormulas
from dr_engine.discrete_time.pooled_models import AnalysisPlan, Models, fit_models, settled_by_the_data, specify_models
from dr_engine.discrete_time.risks import Risks
from dr_engine.discrete_time.trial import Trial
from dr_engine.model_form.adapted import Adapted, adapt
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
)
from dr_engine.model_form.form_check import FormCheck, check_form
from dr_engine.model_form.scores import ModelRows, variance_of
from dr_engine.models.pooled.fit import Fit, expit
from dr_engine.models.pooled.model import hazard_models
from dr_engine.models.pooled.panel import Panel, Panels, panels_of
from dr_engine.models.pooled.pooled_fitting import Fitted, Key
from dr_engine.models.pooled.treatment_models import TreatmentModel
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import TRIAL, Apply, Column, Expression
from dr_engine.sql.formulas.strategies import NO_PREVIOUS, OFFSET
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.resampling import ESTIMATE, scrambled

# A pooled model's rows, as score tests need them.
#
# In a large cohort they are a case-control sample: each outcome is kept at its own rate. That moves the log-odds by the
# log of the rates' ratio and changes nothing else, so the tests stay valid, and lose little if the rarer outcome is
# kept.


def over_fits(panel: Panel, fits: Mapping[Key, tuple[Fit, np.ndarray]], kernel: RowKernel) -> dict[Hashable, Any]:
    """Each fit comes with the rates at which rows without the outcome, and with it, are kept."""
    return {key: kernel(key, _rows(panel, *fitted)) for key, fitted in fits.items() if key[0] == panel.group}


def _rows(panel: Panel, fit: Fit, rates: np.ndarray) -> ModelRows:
    rows, outcome = panel.rows_and_outcome(fit.model)
    unit, k = np.nonzero(rows & (fit.certain[0] == 0))
    y, offset = outcome[unit, k].astype(np.int8), panel.baseline.get(OFFSET.name)
    subject, own_period = panel.subject[unit].astype(np.int64), k if offset is None else k + offset[unit].astype(int)
    if (rates < 1).any():
        kept = np.flatnonzero(scrambled(subject, own_period * 40_503, 3) < rates[y] * 2.0**32)
        unit, k, y, subject, own_period = unit[kept], k[kept], y[kept], subject[kept], own_period[kept]
    repeats = np.ones(len(unit))
    if offset is not None and offset.any():  # one period of a subject's is a row in each of its trials
        cell = (subject - panel.subject.min()) * (own_period.max(initial=0) + 1) + own_period
        repeats = np.bincount(cell)[cell]

    @cache
    def leaf(part: Expression) -> np.ndarray | None:
        if isinstance(part, Apply) and part.operation != "total":
            return None
        cells = NUMPY.evaluate(part, panel.leaf)
        return cells[k] if cells.ndim == 1 else cells[unit, k if cells.shape[1] > 1 else 0]

    def value(expression: Expression) -> np.ndarray:
        return NUMPY.evaluate(expression, leaf)

    design = np.empty((fit.coefficients.shape[1], len(unit)))
    design[: fit.time.shape[1]] = fit.time.T.take(k, 1)
    for row, column, centre in zip(design[fit.time.shape[1] :], fit.model.columns, fit.centres, strict=True):
        np.subtract(value(column.expression), centre, out=row)
    chance = expit(fit.coefficients[0] @ design + np.log(rates[1] / rates[0]))
    variance = variance_of(y - chance, chance * (1 - chance)) * repeats * panel.variance_weight[unit]
    outcomes = np.bincount(y, panel.frequency[unit] / repeats, 2) / rates
    return ModelRows(design, (y - chance) * panel.case_weight[unit], variance, outcomes, value)


# The form of the pooled models: checking it, and choosing it under --adapt.

Options = TypeVar("Options", bound=PeriodOptions)
_CHECKED_ROWS, _CHECKED_CELLS = 40_000, 1_500_000  # of each outcome in a fit
_CONTROLS, _FEWEST_CONTROLS = 3, 100_000  # for --adapt: for each row of the rarer outcome, and in all


def checked_form(executor: Executor, trial: Trial, formulas: PooledFormulas, risks: Risks) -> FormCheck:
    """The move is tmle's, as (groups, periods). It stands for aipcw's, and needs no simulation."""
    panels, plan = risks.panels, risks.plan
    assert panels
    models = plan.models.serving([TMLE])
    fits = _tested(executor, trial, formulas, panels, models, risks.fitted, _rates_to_check)

    def curves(regressions: Sequence[Regressions | None]) -> np.ndarray:
        return np.vstack(
            [np.cumsum(tmle.steps_of(of_group, targeted=True).added, 1) for of_group in regressions if of_group]
        )

    def summed(models: Models, fits: list[dict[str, Any]]) -> np.ndarray:
        kernel = partial(_regressions, plan=replace(plan, methods=[TMLE], models=models, fits=fits))
        sums = panels.reduce("Estimate with the terms that the models lack", kernel)
        return curves([sums[g] for g in trial.groups])

    def moved_by(outcome: Mapping[ModelOption, Formula]) -> np.ndarray:
        event, effect = outcome[EVENT], models.hazards[0].effect
        hazards = hazard_models(fits.designer, trial.units, event, outcome.get(COMPETING, event), effect)
        alone = Models(models.grid, models.roles, [], [], [], hazards)
        refitted = fit_models(executor, trial.units, panels, alone, may_step=False)[1]
        after = summed(replace(models, hazards=hazards), [plan.fits[g] | refitted.of_group(g) for g in trial.groups])
        if risks.passed[0].regressions:
            return after - curves([of_group.regressions for of_group in risks.passed])
        return after - summed(models, plan.fits)

    with executor.journal.quiet():
        return check_form(fits, moved_by)


def adapted(
    executor: Executor, options: Options, set_up: Callable[[], Trial], formulas_of: Callable[[Options], PooledFormulas]
) -> Adapted:
    """Both sides are fitted whatever the methods, since either can show the need of a term."""

    def fitting() -> tuple[Callable[[Options], Fits], Formula]:
        trial = set_up()
        units, cohort = trial.units, trial.cohort
        every = [Column(variable.key) for variable in cohort.variables.values()]
        panels = panels_of(executor, units, cohort.bootstrap_strata, [], ESTIMATE, every)

        def fit(given: Options) -> Fits:
            formulas = formulas_of(given)
            models = specify_models(executor, trial, replace(given, method=(TMLE.name,)), formulas)
            models = settled_by_the_data(executor.journal, units, panels, models)
            models, fitted = fit_models(executor, units, panels, models, may_step=given.may_step)
            return _tested(executor, trial, formulas, panels, models, fitted, _rates_to_adapt)

        return fit, formulas_of(options).candidates

    weights, outcome = (bool(needing(side, named(options.method))) for side in (ModelKind.WEIGHTS, ModelKind.HAZARDS))
    return adapt(executor.journal, options, fitting, weights=weights, outcome=outcome)


def _rates_to_check(outcomes: np.ndarray, columns: int) -> np.ndarray:
    return np.minimum(1, min(_CHECKED_ROWS, _CHECKED_CELLS / columns) / outcomes)


def _rates_to_adapt(outcomes: np.ndarray, _: int) -> np.ndarray:
    return np.minimum(1, max(_CONTROLS * outcomes.min(), _FEWEST_CONTROLS) / outcomes)


def _tested(
    executor: Executor,
    trial: Trial,
    formulas: PooledFormulas,
    panels: Panels,
    models: Models,
    fitted: Fitted,
    rates_of: Callable[[np.ndarray, int], np.ndarray],
) -> Fits:
    """The models of leaving late have no formulas of their own, and take the censoring models' terms."""
    cohort, units, cloning = trial.cohort, trial.units, trial.units.cloning
    model_options = {model.name: (TREATMENT, formulas.treatment) for model in models.treatment}
    model_options |= zip(
        (m.name for m in models.censoring), options_by_status(CENSORING, formulas.censoring), strict=False
    )
    model_options |= zip(
        (m.name for m in models.hazards), [(EVENT, formulas.event), (COMPETING, formulas.competing)], strict=False
    )

    each: dict[Hashable, TestedFit] = {}
    rated = {}
    for (group, name), fit in fitted.fits.items():
        if name not in model_options or fit.certain.all():
            continue
        rows, events = fitted.totals[group, name][:2, 0] @ (fit.certain[0] == 0)
        outcomes, model = np.array([rows - events, events]), fit.model
        # A row with a frequency stands for many, which must not be kept or dropped as one.
        rates = np.ones(2) if cohort.frequencies else rates_of(outcomes.round(3), fit.coefficients.size)
        rated[group, name] = fit, rates
        each[group, name] = TestedFit(
            model_option=model_options[name][0],
            group=group,
            subjects=cohort.people[cloning.cohort_group(group) if cloning else group],
            share=(1 / outcomes).sum() / (1 / (outcomes * rates)).sum(),
            columns=int((~fitted.solvers[group, name].aliased[0, fit.time.shape[1] - len(model.timed) :]).sum()),
            coefficients=largest_by_term(model.columns, fit.slopes[0]),
            given_once=isinstance(model, TreatmentModel) and model.previous == NO_PREVIOUS,
        )

    def reduce(step: str, keys: Sequence[Any], kernel: RowKernel) -> dict[Hashable, Any]:
        return panels.reduce(step, partial(over_fits, fits={key: rated[key] for key in keys}, kernel=kernel)) or {}

    @cache
    def effective_sizes() -> np.ndarray:
        fits, caps = [fitted.of_group(g) for g in trial.groups], [np.inf for _ in trial.groups]
        kernel = partial(_weight_sums, plan=AnalysisPlan([IPCW], models.serving([IPCW]), fits, caps, 1, 0))
        sums = panels.reduce("Effective size of the weights", kernel)
        pairs = (sums[g] for g in trial.groups)
        return np.array([(total[total != 0] ** 2 / squares[total != 0])[-1:].sum() for total, squares in pairs])

    barred = {TREATMENT: {cloning.treatment.key}} if cloning else {}
    barred |= {
        model_option: {TRIAL.name}
        for model_option, _ in model_options.values()
        if trial.pooled and model_option != TREATMENT
    }
    designer = Designer(executor, cohort, units.grid.periods, units.trials, units.rows)
    return Fits(
        executor,
        cohort,
        designer,
        dict(model_options.values()),
        each,
        reduce,
        effective_sizes,
        barred,
        units.grid.periods,
        units.trials,
    )


def _weight_sums(panel: Panel, plan: AnalysisPlan) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    weight = FittedPanel(panel, plan).estimate.weights.weight[0]
    return {panel.group: (panel.case_weight @ weight, panel.variance_weight @ weight**2)}


def _regressions(panel: Panel, plan: AnalysisPlan) -> dict[int, Regressions]:
    return {panel.group: tmle.sums_of(FittedPanel(panel, plan).estimate, panel.multiplicity(1))}
