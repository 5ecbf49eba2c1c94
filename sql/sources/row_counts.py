"""How many rows the sources have, by which a report's reader can tell that they hold the same extract."""

from collections.abc import Sequence
from dataclasses import replace

from ibis import Table

from dr_engine.conventions.disclosure import released
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.source import Source

RowCounts = dict[tuple[str, str], float]  # by what a table is for, and its name; rounded under --min-cell


def with_rows_counted(executor: Executor, source: Source, role: str, counts: RowCounts | None) -> Source:
    """They are counted when they are first loaded, so that a table which is copied to be read is copied once."""
    if counts is None:
        return source

    def load(used: Sequence[int]) -> Table:
        rows = source.load(used)
        if (role, source.name) not in counts:
            totals = executor.row(f"Count the rows of {source.name}", rows.aggregate(rows=rows.count()))
            counts[role, source.name] = released(totals["rows"])
        return rows

    return replace(source, load=load)
