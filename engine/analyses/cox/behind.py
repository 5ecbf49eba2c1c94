"""--min-cell: the events behind each term, each baseline and each profile's curve."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from dr_engine.analyses.cox.layout import Layout, last_exits
from dr_engine.analyses.cox.profiles import Profiles
from dr_engine.conventions.disclosure import min_cell
from dr_engine.models.behind import Observed, subjects_behind, with_events
from dr_engine.models.sample import Sample
from dr_engine.results.findings import Events, Findings
from dr_engine.sql.execution.blocks import Block
from dr_engine.sql.risk_sets.cox_sums import events_by_rank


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
