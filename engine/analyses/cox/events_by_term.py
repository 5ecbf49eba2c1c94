"""The events and person-time behind a Cox model's terms."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import ibis
import numpy as np

from dr_engine.analyses.cox.layout import Layout, last_exits
from dr_engine.analyses.cox.profiles import Profiles
from dr_engine.conventions.disclosure import min_cell
from dr_engine.models.sample import Sample
from dr_engine.models.subjects_behind import Observed, subjects_behind, with_events
from dr_engine.results.crude_figures import add_follow_up
from dr_engine.results.findings import Events, Findings
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.blocks import Block
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.dialects import in_sql
from dr_engine.sql.formulas.terms import Term
from dr_engine.sql.person_time import NO_HORIZON, episodes, exits_by
from dr_engine.sql.risk_sets.cox_sums import covariate_rows, events_by_rank

# The events and person-time of `cox`. A model has no groups, so the levels of its first term serve, if it has any.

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


# --min-cell: the events behind each term, each baseline and each profile's curve.


def add_those_behind(
    findings: Findings, sample: Sample, layout: Layout, strata: list[str], profiles: Profiles | None
) -> None:
    """A stratum with too few events is left out, and so never named. A curve that needs a withheld coefficient would
    give it back, and the baseline may need any.
    """
    model, last = layout.model, last_exits(sample.executor, layout)
    behind = subjects_behind(sample.blocks, {"": model.design}, partial(_observe, exit_types=model.risk.events))[""]
    for column, count in zip(model.design, behind.columns(), strict=True):
        for name in (column.name, column.term, ""):
            findings.behind[name] = min(count, findings.behind.get(name, count))

    rows = events_by_rank(sample.executor, layout.rows, model.risk.events, model.risk.stratum)
    rows = rows[rows.groupby("part").events.transform("sum") >= min_cell()]
    by_stratum = {
        s: [Events(layout.times[of_stratum.time_rank - 1], of_stratum.events.to_numpy(), last[s])]
        for s, of_stratum in rows.groupby("part")
    }
    if findings.behind[""] >= min_cell():
        findings.events = {("", "", strata[s]): events for s, events in by_stratum.items()}
    if profiles:
        none = [Events(np.empty(0), np.empty(0))]
        for name, stratum, count in zip(profiles.names, profiles.stratum, behind.of_rows(profiles.rows), strict=True):
            findings.events["", name, ""] = by_stratum.get(stratum, none) if count >= min_cell() else none


def _observe(block: Block, exit_types: Sequence[int]) -> Iterator[tuple[str, Observed]]:
    yield "", with_events(block.tables["rows"], exit_types)
