"""The pooled models of censoring and of the hazards, for one cohort.

Each is logistic: log-odds in period k = a time effect + the formula's terms at the start of k.

event, p(k)        fitted on those at risk
competing, q(k)    on those without the event
censoring, lam(k)  on those without any event, or on all when censoring comes first
"""

from dataclasses import replace

from dr_engine.models.pooled.model import Model
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.formulas.by_status import ByStatus
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.expressions import columns_in
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.person_periods import Grid


def pooled_model(designer: Designer, name: str, formula: Formula, last: int) -> Model:
    """A model of the periods up to `last`, with no outcome yet. Its columns are sorted by what they vary with."""
    baseline, timed, varying = [], [], []
    for column in designer.columns(formula):
        if not columns_in(column.expression):
            timed.append(column)
        elif designer.changes_over_time(column.expression):
            varying.append(column)
        else:
            baseline.append(column)
    return Model(name, formula, baseline, timed, varying, 1, last)


def censoring_models(designer: Designer, cohort: Cohort, grid: Grid, formulas: ByStatus) -> list[Model]:
    """One model for each reason, fitted on the rows that the earlier ones leave."""
    if grid.censoring_first:
        last, gone = grid.periods, []
    else:
        last, gone = grid.periods - 1, cohort.endings_with("event") + cohort.endings_with("competing")
    models = []
    for endings, formula in formulas.assigned(cohort, "censored"):
        codes = ",".join(cohort.endings[ending].code for ending in endings)
        model = pooled_model(designer, f"censoring {codes}" if formulas.own else "censoring", formula, last)
        models.append(replace(model, endings=endings, excluded=gone))
        gone = gone + endings
    return models


def hazard_models(designer: Designer, cohort: Cohort, grid: Grid, event: Formula, competing: Formula) -> list[Model]:
    """The event's model, then the competing events' if there are any."""
    events, gone = cohort.endings_with("event"), cohort.endings_with("censored") if grid.censoring_first else []
    models = [replace(pooled_model(designer, "event", event, grid.periods), endings=events, excluded=gone)]
    if others := cohort.endings_with("competing"):
        model = pooled_model(designer, "competing", competing, grid.periods)
        models.append(replace(model, endings=others, excluded=gone + events))
    return models
