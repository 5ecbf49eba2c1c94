"""Which models a run of `emulate` fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from dr_engine.analyses.emulate.formulas import Formulas
from dr_engine.discrete_time.models import PooledModels, require_convergence
from dr_engine.discrete_time.sequential import SEQUENTIAL
from dr_engine.models.pooled.fitting import Fitted, TimeEffect, fit_estimate
from dr_engine.models.pooled.model import Model
from dr_engine.models.pooled.panel import roles_of
from dr_engine.models.pooled.specification import censoring_models, hazard_models, pooled_model
from dr_engine.models.pooled.treatment import treatment_models
from dr_engine.sql.clones import ClonePeriods, decisions
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.blocks import Summable
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import DesignColumn, Designer
from dr_engine.sql.formulas.expressions import TRIAL, columns_in

WEIGHTING = {"ipcw", "tmle"}


@dataclass(frozen=True)
class Models(PooledModels):
    """`decisions` are the kinds that occur, and `balanced` the columns whose balance is checked."""

    decisions: pd.DataFrame
    balanced: list[DesignColumn]

    @property
    def all(self) -> list[Model]:
        return [*self.treatment, *self.censoring, *self.hazards]

    def serving(self, methods: Sequence[str]) -> "Models":
        """Without the models that none of these methods needs."""
        models = self if WEIGHTING & set(methods) else replace(self, treatment=[], censoring=[], balanced=[])
        return models if SEQUENTIAL & set(methods) else replace(models, hazards=[])


def specify_models(
    executor: Executor,
    designer: Designer,
    cohort: Cohort,
    periods: ClonePeriods,
    formulas: Formulas,
    effect: TimeEffect,
    methods: Sequence[str],
) -> Models:
    """Also refuses a term that does not exist for some clone's period, such as the log of 0."""
    grid, pooled, key = periods.grid, formulas.pooled, periods.treatment.key

    def uses_treatment(column: DesignColumn) -> bool:
        return any(each.name == key for each in columns_in(column.expression))

    def with_expendable(model: Model) -> Model:
        """A strategy often holds the treatment constant, and subjects' first periods are all in one trial."""
        spare = [each for each in model.columns if uses_treatment(each) or TRIAL in columns_in(each.expression)]
        return replace(model, expendable=[each.name for each in spare])

    terms = with_expendable(pooled_model(designer, "treatment", formulas.treatment, grid.periods))
    censoring = list(map(with_expendable, censoring_models(designer, cohort, grid, pooled.censoring)))
    hazards = list(map(with_expendable, hazard_models(designer, cohort, grid, pooled.event, pooled.competing)))
    every = [terms, *censoring, *hazards]
    columns = {column.expression: column for model in every for column in model.in_formula_order}
    kinds = decisions(executor, periods)
    models = Models(
        grid=grid,
        effect=effect,
        roles=roles_of(cohort),
        treatment=treatment_models(terms, periods.treatment, kinds),
        censoring=censoring,
        hazards=hazards,
        decisions=kinds,
        balanced=[column for column in columns.values() if not uses_treatment(column)],
    ).serving(methods)
    designer.check_domains([model.formula for model in (every if models.balanced else models.all)], periods.rows())
    return models


def fit_models(executor: Executor, cohort: Cohort, periods: ClonePeriods, panels: Summable, models: Models) -> Fitted:
    fitted = fit_estimate(executor, periods, panels, models.all, models.effect)
    require_convergence(
        cohort, fitted, [([*models.treatment, *models.censoring], WEIGHTING), (models.hazards, SEQUENTIAL)]
    )
    return fitted
