"""One state of a live table. Every later query reads a copy of the columns in use, made by a single statement."""

from collections.abc import Sequence
from dataclasses import replace

from ibis import Table

from dr_engine.sql.execution.changes import data_changed, differing_rows
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.source import Source


def with_snapshots(executor: Executor, subjects: Source, visits: Source | None = None) -> tuple[Source, Source | None]:
    """Two copies belong together if one transaction made them, or if the first is still true after the second."""
    copies: list[tuple[Sequence[int], Table]] = []

    def load_subjects(used: Sequence[int]) -> Table:
        copies.append((used, _copy(executor, subjects, used)))
        return copies[-1][1]

    def load_visits(used: Sequence[int]) -> Table:
        assert visits
        copy = _copy(executor, visits, used)
        if "steady" not in (subjects.kept, visits.kept) and not executor.reads_one_state:
            columns, earlier = copies[0]
            now = subjects.load(columns)
            if (
                now.schema() != earlier.schema()
                or executor.row("Check that the subjects are unchanged", differing_rows(earlier, now))["rows"]
            ):
                raise data_changed(f"{subjects.name} had other rows once the visits were read")
        return copy

    return replace(subjects, load=load_subjects), visits and replace(visits, load=load_visits)


def _copy(executor: Executor, source: Source, used: Sequence[int]) -> Table:
    rows = source.load(used)
    return executor.store(f"Snapshot of {source.name}", rows) if source.kept == "live" else rows
