"""The events and person-time of `cox`. A model has no groups, so the levels of its first term serve, if it has any."""

from collections.abc import Callable
from functools import partial

import ibis

from dr_engine.results.findings import Findings
from dr_engine.results.follow_up import add_follow_up
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.stored import in_sql
from dr_engine.sql.formulas.terms import Term
from dr_engine.sql.person_time import NO_HORIZON, episodes, exits_by
from dr_engine.sql.risk_sets.cox_sums import covariate_rows

_MOST_LEVELS = 12


def count_follow_up(executor: Executor, cohort: Cohort, designer: Designer, first: Term) -> Callable[[Findings], None]:
    """Count now, since the spells may still be a query of the source. What it returns adds the table to the findings.

    A level that changes over time is credited with the time spent in it, and the exit types that come then.
    """
    levels = designer.level_indicators(first[0]) if len(first) == 1 else {}
    levels = levels if 1 < len(levels) <= _MOST_LEVELS else {}
    changes = any(map(designer.changes_over_time, levels.values()))
    rows = covariate_rows(cohort) if changes else cohort.spells
    cases = [(in_sql(indicator, rows) == 1, position) for position, indicator in enumerate(levels.values())]
    rows = episodes(rows, ibis.cases(*cases) if cases else rows.exit_type * 0)
    return partial(
        add_follow_up,
        exits=exits_by(executor, cohort, rows, NO_HORIZON),
        horizon=NO_HORIZON,
        groups=list(levels),
        one_row_each=not (changes or cohort.interrupted or cohort.recurrent),
    )
