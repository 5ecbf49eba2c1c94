"""Which models a run of `estimate` fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dr_engine.analyses.estimate.covariates.models import Simulated, covariate_models
from dr_engine.analyses.estimate.formulas import Formulas
from dr_engine.discrete_time.models import PooledModels, require_convergence
from dr_engine.models.pooled.fitting import Fitted, TimeEffect, fit_estimate
from dr_engine.models.pooled.model import Model
from dr_engine.models.pooled.panel import roles_of
from dr_engine.models.pooled.specification import censoring_models, hazard_models
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.blocks import Blocks
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.expressions import columns_in
from dr_engine.sql.formulas.terms import Factor, Formula
from dr_engine.sql.person_periods import PersonPeriods

# The methods that need the censoring model, the hazards, and the covariate models.
WEIGHTING, MODELLING = {"ipcw", "dr", "aipcw", "tmle"}, {"gformula", "dr", "aipcw", "ice", "tmle"}
SIMULATING = {"gformula", "dr", "aipcw"}
ANALYTIC = {"km", "ipcw", "aipcw", "tmle"}  # the methods that have influence values


@dataclass(frozen=True)
class Models(PooledModels):
    simulated: list[Simulated]

    @property
    def outcome_side(self) -> list[Model]:
        return [*self.hazards, *(model for column in self.simulated for model in column.models)]

    @property
    def all(self) -> list[Model]:
        return [*self.censoring, *self.outcome_side]

    def serving(self, methods: Sequence[str]) -> "Models":
        """Without the models that none of these methods needs."""
        models = self if WEIGHTING & set(methods) else replace(self, censoring=[])
        models = models if MODELLING & set(methods) else replace(models, hazards=[])
        return models if SIMULATING & set(methods) else replace(models, simulated=[])


def specify_models(
    executor: Executor,
    cohort: Cohort,
    periods: PersonPeriods,
    formulas: Formulas,
    effect: TimeEffect,
    methods: Sequence[str],
) -> Models:
    """Also refuses a term that does not exist for some person-period, such as the log of 0."""
    grid = periods.grid
    designer = Designer(executor, cohort, grid.periods)
    censoring = censoring_models(designer, cohort, grid, formulas.pooled.censoring) if WEIGHTING & set(methods) else []
    hazards = (
        hazard_models(designer, cohort, grid, formulas.pooled.event, formulas.pooled.competing)
        if MODELLING & set(methods)
        else []
    )
    simulating = hazards if SIMULATING & set(methods) else []
    simulated = covariate_models(executor.journal, designer, cohort, grid, formulas, simulating)
    models = Models(grid, effect, roles_of(cohort), [], censoring, hazards, simulated)

    drawn = Formula(tuple((Factor(column.name, column.scale),) for column in simulated))
    in_use = [*(model.formula for model in models.all), drawn]
    lagged = columns_in(*(designer.bind(factor.expression) for formula in in_use for factor in formula.factors))
    designer.check_domains(in_use, periods.rows(lagged))
    return models


def fit_models(executor: Executor, cohort: Cohort, periods: PersonPeriods, blocks: Blocks, models: Models) -> Fitted:
    fitted = fit_estimate(executor, periods, blocks, models.all, models.effect)
    require_convergence(
        cohort, fitted, [(models.censoring, WEIGHTING), (models.hazards, MODELLING), (models.outcome_side, SIMULATING)]
    )
    return fitted
