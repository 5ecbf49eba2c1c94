"""The pooled models of a run, including those of any simulated covariates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from dr_engine.conventions import limits
from dr_engine.conventions.journal import Journal
from dr_engine.discrete_time.estimators.paths import Paths
from dr_engine.discrete_time.methods import Method, ModelKind, named, needing
from dr_engine.discrete_time.options import PeriodOptions
from dr_engine.discrete_time.pooled_formulas import PooledFormulas
from dr_engine.discrete_time.trial import Trial
from dr_engine.inference.failures import MethodFailure
from dr_engine.models.pooled.fit import Fit
from dr_engine.models.pooled.late_leaving import LateModel, late_in_sql, late_models, with_columns_that_fit
from dr_engine.models.pooled.model import AnyModel, Model, TimeEffect, censoring_models, hazard_models, pooled_model
from dr_engine.models.pooled.panel import Panel
from dr_engine.models.pooled.pooled_fitting import Fitted, fit_estimate, time_effect
from dr_engine.models.pooled.pooled_weights import censoring_in_sql
from dr_engine.models.pooled.treatment_models import (
    PropensityModel,
    TreatmentModel,
    deviating_in_sql,
    propensities_in_sql,
    propensity_models,
    treatment_models,
)
from dr_engine.models.propensity import Population
from dr_engine.sql.clones import decisions
from dr_engine.sql.execution.blocks import Summable
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import DesignColumn, Designer
from dr_engine.sql.formulas.expressions import TRIAL, Expression, columns_in
from dr_engine.sql.formulas.strategies import Treatment
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.person_periods import Grid
from dr_engine.sql.units import Roles, Units
from dr_engine.sql.weights.inverse_probability import Leaving, tilts_of

# What the pipeline asks of an analysis that simulates time-varying covariates.


class SimulatedCovariates(Protocol):
    """The covariates along some paths, under a few replicates' models. Arrays are (replicates, paths begun)."""

    def advance(self) -> list[np.ndarray]:
        """Draw the next period, and return each cause's hazard in it."""

    def value(self, expression: Expression) -> np.ndarray:
        """In the current period."""


class Simulation(Protocol):
    @property
    def models(self) -> Sequence[Model]: ...

    @property
    def drawn(self) -> Formula:
        """The expressions that those models draw."""

    @property
    def tracked(self) -> Mapping[Expression, str]:
        """The names of the means that are compared with the observed ones."""

    def settled(self, journal: Journal, units: Units, panels: Summable) -> "Simulation":
        """With the transitions that never occur left out of its models."""

    def noise(self, panel: Panel, draws: np.ndarray, seed: int) -> dict[str, np.ndarray]:
        """Each column's random numbers, as (periods, units, draws)."""

    def simulated_covariates(self, panel: Panel, fits: Mapping[str, Fit], paths: Paths) -> SimulatedCovariates: ...

    def failure(self, where: str) -> str:
        """Why a simulation gave undefined hazards, with a model under which it cannot."""

    def suspect(self, expression: Expression) -> tuple[str, str]:
        """For a tracked mean that is off: the column whose model is most likely wrong, and the remedy."""


# Which pooled models a run has, and fitting them.

Simulating = Callable[[Designer, Sequence[Model]], Simulation | None]  # from the hazards that need it


@dataclass(frozen=True)
class Models:
    """`hazards` is the event model, then the competing one if needed. A list is empty if no method uses it.

    Clones that are weighted have the kinds of `decisions` that occur, and the columns whose balance is checked. The
    `propensity` models define the `population`, if that is not everyone.
    """

    grid: Grid
    roles: Roles
    late: list[LateModel]
    treatment: list[TreatmentModel]
    censoring: list[Model]
    hazards: list[Model]
    simulation: Simulation | None = None
    decisions: pd.DataFrame | None = None
    balanced: Sequence[DesignColumn] = ()
    population: Population | None = None
    propensity: Sequence[PropensityModel] = ()

    @property
    def by_need(self) -> dict[ModelKind, Sequence[Model]]:
        return {
            ModelKind.WEIGHTS: [*self.treatment, *self.censoring, *self.late],
            ModelKind.HAZARDS: self.hazards,
            ModelKind.COVARIATES: self.simulation.models if self.simulation else [],
            ModelKind.POPULATION: self.propensity,
        }

    @property
    def all(self) -> list[Model]:
        return [model for models in self.by_need.values() for model in models]

    def serving(self, methods: Sequence[Method]) -> "Models":
        """Without the models that none of these methods needs."""
        models = self
        if not needing(ModelKind.WEIGHTS, methods):
            models = replace(models, late=[], treatment=[], censoring=[], decisions=None, balanced=())
        if not needing(ModelKind.HAZARDS, methods):
            models = replace(models, hazards=[])
        if not needing(ModelKind.POPULATION, methods):
            models = replace(models, population=None, propensity=())
        return models if needing(ModelKind.COVARIATES, methods) else replace(models, simulation=None)


@dataclass(frozen=True)
class AnalysisPlan:
    """What the estimate and its replicates share. `fits` and `caps` are the estimate's, for each group.

    For the risk of a competing event, its role and the event's are `exchanged`.
    """

    methods: Sequence[Method]
    models: Models
    fits: list[dict[str, Fit]]
    caps: Sequence[float]
    draws: int
    seed: int
    exchanged: bool = False


def specify_models(
    executor: Executor,
    trial: Trial,
    options: PeriodOptions,
    formulas: PooledFormulas,
    simulating: Simulating | None = None,
) -> Models:
    """Also refuses a term that does not exist in some unit's period, such as the log of 0."""
    cohort, units, methods, grid = trial.cohort, trial.units, named(options.method), trial.units.grid
    designer = Designer(executor, cohort, grid.periods, units.trials, units.rows)
    effect, weighting = time_effect(options.time_effect, options.knots, grid), needing(ModelKind.WEIGHTS, methods)
    censoring = censoring_models(designer, cohort, units, formulas.censoring, effect) if weighting else []
    hazards: list[Model] = []
    if needing(ModelKind.HAZARDS, methods) or (weighting and units.cloning):  # their terms' balance is checked
        hazards = hazard_models(designer, units, formulas.event, formulas.competing, effect)
    models, checked = Models(grid, units.roles, [], [], censoring, hazards), [*censoring, *hazards]

    if units.cloning:
        treatment = units.cloning.treatment
        censoring, hazards = ([_with_expendable(each, treatment) for each in side] for side in (censoring, hazards))
        models = replace(models, censoring=censoring, hazards=hazards)
        if weighting or trial.population:
            terms = pooled_model(designer, "treatment", formulas.treatment, effect, grid.periods)
            checked.insert(0, terms)
        if trial.population:
            propensity = propensity_models(terms, treatment, trial.population.levels, trial.previous_levels)
            models = replace(models, population=trial.population, propensity=propensity)
        if weighting:
            models = _with_treatment(executor, units, models, _with_expendable(terms, treatment), treatment)
    if trial.timing.late_leavers:
        models = replace(models, late=late_models(designer, units, models.censoring, trial.timing.late_leavers))
    if simulating:
        models = replace(
            models, simulation=simulating(designer, hazards if needing(ModelKind.COVARIATES, methods) else [])
        )

    checked += models.by_need[ModelKind.COVARIATES]
    in_use = [*(model.formula for model in checked), *([models.simulation.drawn] if models.simulation else [])]
    reads = [designer.bind(factor.expression) for formula in in_use for factor in formula.factors]
    designer.check_domains(in_use, units.rows(reads))
    return models.serving(methods)


def _uses(column: DesignColumn, treatment: Treatment) -> bool:
    return any(each.name == treatment.key for each in columns_in(column.expression))


def _with_expendable(model: Model, treatment: Treatment) -> Model:
    """A strategy often holds the treatment constant, and subjects' first periods are all in one trial."""
    spare = [each for each in model.columns if _uses(each, treatment) or TRIAL in columns_in(each.expression)]
    return replace(model, expendable=[each.name for each in spare])


def _with_treatment(executor: Executor, units: Units, models: Models, terms: Model, treatment: Treatment) -> Models:
    every = [terms, *models.censoring, *models.hazards]
    columns = {column.expression: column for model in every for column in model.in_formula_order}
    kinds = decisions(executor, units)
    balanced = [column for column in columns.values() if not _uses(column, treatment)]
    return replace(models, treatment=treatment_models(terms, treatment, kinds), decisions=kinds, balanced=balanced)


def settled_by_the_data(journal: Journal, units: Units, panels: Summable, models: Models) -> Models:
    """The choices that counts make before any fit, and that replicates keep."""
    if models.late:
        models = replace(models, late=with_columns_that_fit(panels, models.late))
    if models.simulation:
        models = replace(models, simulation=models.simulation.settled(journal, units, panels))
    return models


def fit_models(
    executor: Executor, units: Units, panels: Summable, models: Models, *, may_step: bool
) -> tuple[Models, Fitted]:
    """A model that does not converge takes with it the methods that need it.

    When nearly everyone leaves in one period, a spline runs to infinity in trying to follow. If they `may_step`, the
    models of that way of leaving are then fitted again with an intercept for each period.
    """
    fitted = fit_estimate(executor, units, panels, models.all)
    can_step = units.grid.periods <= limits.DESIGN_COLUMNS
    if can_step and may_step:
        stepped = replace(
            models,
            treatment=_stepped(executor.journal, fitted, "treatment", models.treatment),
            censoring=_stepped(executor.journal, fitted, "censoring", models.censoring),
        )
        if any(new is not old for new, old in zip(stepped.all, models.all, strict=True)):
            models, fitted = stepped, fit_estimate(executor, units, panels, stepped.all)
    for need, side in models.by_need.items():
        for group, model in _unconverged(fitted, side):
            remedy = ", or use --time-effect linear" * (model.effect.kind in ("step", "spline"))
            if model.effect.kind in ("linear", "spline") and can_step and need is ModelKind.WEIGHTS:
                remedy = ", or use --time-effect step if nearly everyone leaves at one time"
            raise MethodFailure(
                f"The {model.name} model did not converge{units.in_group(group)}. Simplify it or rescale extreme "
                f"values{remedy}.",
                needing(need),
            )
    return models, fitted


def _unconverged(fitted: Fitted, models: Sequence[Model]) -> list[tuple[int, Model]]:
    failed = [key for key, solver in fitted.solvers.items() if not solver.converged[0]]
    return [(group, model) for group, name in failed for model in models if model.name == name]


def _stepped(journal: Journal, fitted: Fitted, kind: str, models: list[AnyModel]) -> list[AnyModel]:
    if not any(model.effect.kind == "spline" for _, model in _unconverged(fitted, models)):
        return models
    journal.note(f"The {kind} model did not converge with a spline time effect, so it has a step time effect instead.")
    return [replace(model, effect=TimeEffect("step")) for model in models]


def leaving_in_sql(executor: Executor, models: Models, fitted: Fitted, units: Units) -> Leaving:
    groups, tilts = range(len(units.groups)), None
    if models.population:
        against = propensities_in_sql(fitted.fits, models.propensity, models.population.levels, groups)
        tilts = tilts_of(executor, units, against)
    late, treatment = ([fitted.fits[m.group or 0, m.name] for m in side] for side in (models.late, models.treatment))
    return Leaving(
        late=late_in_sql(late, groups),
        deviating=[deviating_in_sql(treatment, models.decisions, units.cloning.strategies)]
        if treatment and units.cloning
        else [],
        censoring=[
            censoring_in_sql([fitted.fits[group, model.name] for group in groups]) for model in models.censoring
        ],
        tilts=tilts,
    )
