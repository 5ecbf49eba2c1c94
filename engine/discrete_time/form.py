"""The form of the pooled models: checking it, and choosing it under --adapt."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from dr_engine.discrete_time.estimators import sequential
from dr_engine.discrete_time.estimators.sums import Regressions
from dr_engine.discrete_time.fitted_panel import FittedPanel
from dr_engine.discrete_time.formulas import PooledFormulas
from dr_engine.discrete_time.methods import IPCW, TMLE, Needs, named, needing
from dr_engine.discrete_time.models import AnalysisPlan, Models, fit_models, settled_by_the_data, specify_models
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.discrete_time.risks import Risks
from dr_engine.discrete_time.trial import Trial
from dr_engine.model_form.adapted import Adapted, adapt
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
)
from dr_engine.model_form.pooled_rows import over_fits
from dr_engine.model_form.suspects import FormCheck, check_form
from dr_engine.models.pooled.fitting import Fitted
from dr_engine.models.pooled.panel import Panel
from dr_engine.models.pooled.specification import hazard_models
from dr_engine.models.pooled.treatment import TreatmentModel
from dr_engine.models.pooled.unit_blocks import Panels, panels_of
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.expressions import TRIAL, Column
from dr_engine.sql.formulas.strategies import NO_PREVIOUS
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.resampling import ESTIMATE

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
            [np.cumsum(sequential.steps_of(of_group, targeted=True).added, 1) for of_group in regressions if of_group]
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

    weights, outcome = (bool(needing(side, named(options.method))) for side in (Needs.WEIGHTS, Needs.HAZARDS))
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
    return {panel.group: sequential.sums_of(FittedPanel(panel, plan).estimate, panel.multiplicity(1))}
