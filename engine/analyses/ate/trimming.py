"""--trim: leaving out those who were all but certain of their treatment, before the models are fitted again."""

from dataclasses import replace

from dr_engine.analyses.ate.estimators import IPTW, METHODS
from dr_engine.analyses.ate.fitting import fitted_propensities
from dr_engine.analyses.ate.formulas import Formulas
from dr_engine.analyses.ate.models import specify_models, treatment_of
from dr_engine.analyses.ate.options import AteOptions
from dr_engine.results.population import too_much_trimmed
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.subgroups import subgroup_of
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.dialects import SQL


def trimmed(executor: Executor, cohort: Cohort, formulas: Formulas, options: AteOptions, limit: float) -> Cohort:
    with executor.journal.quiet():
        designer = Designer(executor, cohort)
        treatment = treatment_of(designer, cohort, options.treatment or "", formulas)
        designer.check_domains(formulas.all, cohort.spells)
        models = specify_models(
            executor, designer, cohort, treatment, formulas, [METHODS[IPTW]], efron=False, horizon=None
        )
        rows = fitted_propensities(executor, cohort, models)
    rows = rows.filter(rows.least_chance >= SQL.constant(limit))
    left = executor.fetch("Levels that are left after trimming", rows.select("group").distinct()).group
    if gone := [name for g, name in enumerate(treatment.names) if g not in set(left)]:
        raise too_much_trimmed(limit, f"nobody with treatment {gone[0]}")
    spells = cohort.spells.semi_join(rows.select("subject"), "subject").mutate(subgroup=0)
    kept = subgroup_of(executor, replace(cohort, spells=spells), 0, options.weights, options.cluster)
    before, after = sum(cohort.people), sum(kept.people)
    return replace(kept, flow=[*cohort.flow, ("Left out by --trim", before - after), ("Left after trimming", after)])
