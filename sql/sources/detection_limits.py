"""--detection-limits: lab values such as <1.5 and >90, read as the limit."""

import re

import ibis
from ibis import Table, Value

from dr_engine.conventions.errors import counted
from dr_engine.sql.execution.executor import Executor

_SIGN, _NUMBER = "^(<=|>=|<|>|≤|≥) *", "[-−]?[0-9.,]*[0-9]([eE][-+]?[0-9]+)?$"
ADVICE = "To read values such as <1.5 as their limit, give --detection-limits."


def is_limit(text: str) -> bool:
    return bool(re.match(_SIGN + _NUMBER, text))


def as_limits(executor: Executor, table: Table, cell: Value, name: str) -> Value | None:
    """The text without those signs. Nothing if there are none, or if it holds categories such as <50 and 50-59."""
    beyond, measured = cell.re_search(_SIGN + _NUMBER), cell.re_search(f"^{_NUMBER}")
    counts = table.aggregate(cells=cell.count(), beyond=beyond.sum(), measured=measured.sum())
    totals = executor.row("Look for limits of detection", counts)
    if not (totals["beyond"] and totals["measured"]) or 2 * (totals["beyond"] + totals["measured"]) < totals["cells"]:
        return None
    executor.journal.note(
        f"Column {name!r} has {counted(totals['beyond'], 'value')} beyond a limit of detection, read as that limit."
    )
    return ibis.ifelse(beyond, cell.re_replace(_SIGN, ""), cell)
