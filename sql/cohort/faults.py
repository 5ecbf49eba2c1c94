"""Refusals that name the fault, how many subjects have it, an example, and the remedy."""

from collections.abc import Sequence
from dataclasses import dataclass

from ibis import Table, Value

from dr_engine.conventions.errors import DataError, counted, for_example
from dr_engine.sql.execution.executor import Executor


@dataclass(frozen=True)
class Fault:
    rows: Value
    problem: str
    remedy: str = ""


def described(executor: Executor, table: Table, faults: Sequence[Fault]) -> str:
    """A sentence for each fault, which says how many subjects have it and names the first."""
    sentences = []
    for fault in faults:
        rows = table.filter(fault.rows)
        example = executor.row("Find an example", rows.aggregate(count=rows.id.nunique(), first=rows.id.min()))
        sentences.append(f"{fault.problem}: {counted(example['count'], 'subject')}{for_example(example['first'])}.")
    return " ".join(sentences)


def present(executor: Executor, step: str, table: Table, faults: Sequence[Fault]) -> list[Fault]:
    """The faults that occur, found in one pass."""
    if not faults:
        return []
    counts = executor.row(step, table.aggregate(**{f"fault{i}": f.rows.sum() for i, f in enumerate(faults)}))
    return [fault for fault, count in zip(faults, counts.values(), strict=True) if count]


def refuse_faults(executor: Executor, step: str, table: Table, faults: Sequence[Fault]) -> None:
    """Raise for the first fault that occurs."""
    for fault in present(executor, step, table, faults):
        raise DataError(f"{described(executor, table, [fault])} {fault.remedy}")
