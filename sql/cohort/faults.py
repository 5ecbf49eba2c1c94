"""Refusals that name the fault, how many subjects have it, an example, and the remedy."""

from collections.abc import Sequence
from dataclasses import dataclass

from ibis import Table, Value

from dr_engine.sql.errors import DataError, counted, for_example
from dr_engine.sql.execution.executor import Executor


@dataclass(frozen=True)
class Fault:
    rows: Value
    problem: str
    remedy: str


def affected(executor: Executor, table: Table, rows: Value) -> str:
    """Say how many subjects have such rows, and name the first."""
    found = table.filter(rows)
    summary = executor.row("Find an example", found.aggregate(count=found.id.nunique(), first=found.id.min()))
    return counted(summary["count"], "subject") + for_example(summary["first"])


def present(executor: Executor, step: str, table: Table, faults: Sequence[Fault]) -> list[Fault]:
    """The faults that occur, found in one pass."""
    if not faults:
        return []
    counts = executor.row(step, table.aggregate(**{f"fault{i}": f.rows.sum() for i, f in enumerate(faults)}))
    return [fault for fault, count in zip(faults, counts.values(), strict=True) if count]


def refuse_faults(executor: Executor, step: str, table: Table, faults: Sequence[Fault]) -> None:
    """Raise for the first fault that occurs."""
    for fault in present(executor, step, table, faults):
        raise DataError(f"{fault.problem}: {affected(executor, table, fault.rows)}. {fault.remedy}")
