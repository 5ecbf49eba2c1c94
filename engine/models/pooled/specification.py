"""The pooled models of censoring and of the hazards, for one cohort.

Each is logistic: log-odds in period k = a time effect + the formula's terms at the start of k.

event, p(k)        fitted on those at risk
competing, q(k)    on those without the event
censoring, lam(k)  on those without any event, or on all when censoring comes first
"""

from collections.abc import Sequence
from dataclasses import replace

from dr_engine.models.pooled.model import AnyModel, Model, TimeEffect
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.formulas.by_status import ByStatus
from dr_engine.sql.formulas.design import DesignColumn, Designer
from dr_engine.sql.formulas.expressions import Period, columns_in
from dr_engine.sql.formulas.terms import Factor, Formula
from dr_engine.sql.units import Units


def pooled_model(designer: Designer, name: str, formula: Formula, effect: TimeEffect, last: int) -> Model:
    """A model of the periods up to `last`, with no outcome yet."""
    formula = designer.with_indicators(formula)
    columns = designer.distinct_columns(formula, implicit=[(Factor("period", Period()),)])
    return with_columns(designer, Model(name, formula, effect, [], [], [], 1, last), columns)


def with_columns(designer: Designer, model: AnyModel, columns: Sequence[DesignColumn]) -> AnyModel:
    """They are sorted by what they vary with."""
    baseline, timed, varying = [], [], []
    for column in columns:
        if not columns_in(column.expression):
            timed.append(column)
        elif designer.changes_over_time(column.expression):
            varying.append(column)
        else:
            baseline.append(column)
    return replace(model, baseline=baseline, timed=timed, varying=varying)


def censoring_models(
    designer: Designer, cohort: Cohort, units: Units, formulas: ByStatus, effect: TimeEffect
) -> list[Model]:
    """One model for each reason, fitted on the rows that the earlier ones leave."""
    if units.roles.censoring_first:
        last, gone = units.grid.periods, []
    else:
        last, gone = units.grid.periods - 1, units.roles.event + units.roles.competing
    models = []
    for exit_types, formula in formulas.assigned(cohort, "censored"):
        codes = ",".join(cohort.exit_types[exit_type].code for exit_type in exit_types)
        model = pooled_model(designer, f"censoring {codes}" if formulas.own else "censoring", formula, effect, last)
        models.append(replace(model, exit_types=exit_types, excluded=gone))
        gone = gone + exit_types
    return models


def hazard_models(
    designer: Designer, units: Units, event: Formula, competing: Formula, effect: TimeEffect
) -> list[Model]:
    """The event's model, then the competing events' if there are any."""
    roles, last = units.roles, units.grid.periods
    gone = [exit_type for exit_type in roles.before_events if exit_type in roles.censored]
    models = [replace(pooled_model(designer, "event", event, effect, last), exit_types=roles.event, excluded=gone)]
    if roles.competing:
        model = pooled_model(designer, "competing", competing, effect, last)
        models.append(replace(model, exit_types=roles.competing, excluded=gone + roles.event))
    return models
