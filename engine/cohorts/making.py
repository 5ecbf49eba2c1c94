"""The course of making a cohort, and keeping its engine open while anything uses the tables."""

import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import pyarrow as pa
from ibis import Table

from dr_engine.cohorts import writing
from dr_engine.cohorts.options import CohortOptions, FileOptions
from dr_engine.conventions.credentials import is_url
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.journal import Journal
from dr_engine.results import readable, text
from dr_engine.runner import disclosure_control, machine_faults, telling_sql
from dr_engine.sql.execution.connect import connect
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.registry.building import Built, build
from dr_engine.sql.registry.definition import PEOPLE, Study
from dr_engine.sql.registry.tables import Registry


class _Keeper:
    """Closes the executor once nothing holds this."""

    def __init__(self, executor: Executor) -> None:
        self.executor, self.close = executor, weakref.finalize(self, executor.close)

    def lent(self, table: Table) -> Table:
        view = table.view()
        weakref.finalize(view.op(), lambda keeper: None, self)
        return view


class CohortTables(Mapping[str, Table]):
    """`subjects`, `visits` and `attrition` as lazy Ibis tables, by name or as attributes.

    The scratch tables behind them last until `close`, or until this and every expression built on them is gone.
    `serious`, `warnings` and `notes` are as in a `Result`.
    """

    def __init__(self, keeper: _Keeper, built: Built, min_cell: int | None) -> None:
        self._keeper, self._built, self._min_cell = keeper, built, min_cell
        journal = keeper.executor.journal
        self.serious, self.notes = tuple(journal.serious), tuple(journal.notes)
        self.warnings = tuple(dict.fromkeys([*journal.serious, *journal.warnings]))

    @cached_property
    def attrition(self) -> Table:
        rows = pa.Table.from_pandas(self._built.attrition, preserve_index=False).cast(writing.ATTRITION)
        return self._keeper.lent(self._keeper.executor.upload("Attrition", rows))

    @property
    def subjects(self) -> Table:
        return self["subjects"]

    @property
    def visits(self) -> Table:
        return self["visits"]

    def __getitem__(self, name: str) -> Table:
        if name not in writing.NAMES:
            raise KeyError(name)
        if name == "attrition":
            return self.attrition
        if self._min_cell:
            raise OptionError(f"{name} has a row for each subject, which min_cell forbids. Run again without it.")
        return self._keeper.lent(getattr(self._built, name))

    def __iter__(self) -> Iterator[str]:
        return iter(["attrition"] if self._min_cell else writing.NAMES)

    def __len__(self) -> int:
        return len(list(iter(self)))

    def close(self) -> None:
        self._keeper.close()

    def __repr__(self) -> str:
        warnings = [
            f"{text.SERIOUS_WARNING if each in self.serious else 'Warning'}: {each}\n" for each in self.warnings
        ]
        return (
            attrition_text(self._built.attrition, self._min_cell)
            + text.messages_text("Note", self.notes)
            + "".join(warnings)
        )


@dataclass(frozen=True)
class Made:
    """A cohort as its analyses and the terminal need it."""

    tables: CohortTables
    subjects: Table
    visits: Table
    attrition: pd.DataFrame
    journal: Journal
    is_in_duckdb: bool


def attrition_text(attrition: pd.DataFrame, min_cell: int | None) -> str:
    return text.section_text(
        readable.as_section("People left after each step", attrition, empty={"people": f"<{min_cell}"})
    )


def make_cohort(study: Study, options: FileOptions, tell_sql: Callable[[str], None] | None = None) -> Made:
    """`CohortOptions` also say where to write it."""
    outputs = options if isinstance(options, CohortOptions) else CohortOptions()
    people = study.tables[PEOPLE]
    in_place = is_url(people.data) and not people.options.copy_locally
    with disclosure_control(options.min_cell), machine_faults():
        keeper = _Keeper(connect(people.data if in_place else None, options.machine, Journal()))
        executor = keeper.executor
        try:
            with telling_sql(executor, tell_sql):
                registry = Registry(executor, study, options.machine, writable=bool(outputs.output_schema))
                writing.check(registry, outputs)
                built = build(registry)
                writing.write(executor, built, outputs)
        except BaseException:
            keeper.close()
            raise
    tables = CohortTables(keeper, built, options.min_cell)
    return Made(
        tables, keeper.lent(built.subjects), keeper.lent(built.visits), built.attrition, executor.journal, not in_place
    )
