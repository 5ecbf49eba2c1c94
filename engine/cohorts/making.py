"""Making a cohort, and keeping its engine open while anything uses the tables."""

import weakref
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import pyarrow as pa
from ibis import Table

from dr_engine.cohorts import cohort_output
from dr_engine.cohorts.options import CohortOptions, FileOptions
from dr_engine.conventions.credentials import is_url
from dr_engine.conventions.errors import DrEngineError, OptionError
from dr_engine.conventions.journal import Journal
from dr_engine.results import plain_text, readable
from dr_engine.run_analysis import TellSql, disclosure_control, machine_faults, telling_sql, with_way_to_see
from dr_engine.sql.execution.connect import connect
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.registry.building import Built, build, can_share
from dr_engine.sql.registry.definition import PEOPLE, Study
from dr_engine.sql.registry.tables import Reader, Registry
from dr_engine.sql.registry.tallies import Tally
from dr_engine.sql.sources.row_counts import RowCounts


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

    def __init__(self, keeper: _Keeper, built: Built, journal: Journal, min_cell: int | None) -> None:
        self._keeper, self._built, self._min_cell = keeper, built, min_cell
        self.serious, self.notes = tuple(journal.serious), tuple(journal.notes)
        self.warnings = tuple(dict.fromkeys([*journal.serious, *journal.warnings]))

    @cached_property
    def attrition(self) -> Table:
        rows = pa.Table.from_pandas(self._built.attrition, preserve_index=False).cast(cohort_output.ATTRITION)
        return self._keeper.lent(self._keeper.executor.upload("Attrition", rows))

    @property
    def subjects(self) -> Table:
        return self["subjects"]

    @property
    def visits(self) -> Table:
        return self["visits"]

    def __getitem__(self, name: str) -> Table:
        if name not in cohort_output.NAMES:
            raise KeyError(name)
        if name == "attrition":
            return self.attrition
        if self._min_cell:
            raise OptionError(f"{name} has a row for each subject, which `min_cell=` forbids. Run again without it.")
        return self._keeper.lent(getattr(self._built, name))

    def __iter__(self) -> Iterator[str]:
        return iter(["attrition"] if self._min_cell else cohort_output.NAMES)

    def __len__(self) -> int:
        return len(list(iter(self)))

    def close(self) -> None:
        self._keeper.close()

    def __repr__(self) -> str:
        warnings = [
            f"{plain_text.SERIOUS_WARNING if each in self.serious else 'Warning'}: {each}\n" for each in self.warnings
        ]
        return (
            attrition_text(self._built.attrition, self._min_cell)
            + plain_text.messages_text("Note", self.notes)
            + "".join(warnings)
        )


@dataclass(frozen=True)
class Made:
    """A cohort as its analyses and the terminal need it. The `tallies` are for a report, and otherwise empty."""

    tables: CohortTables
    subjects: Table
    visits: Table
    attrition: pd.DataFrame
    journal: Journal
    is_in_duckdb: bool
    tallies: Mapping[str, Tally]
    undecided: Mapping[str, float]


def attrition_text(attrition: pd.DataFrame, min_cell: int | None) -> str:
    return plain_text.section_text(
        readable.as_section("People left after each step", attrition, empty={"people": f"<{min_cell}"})
    )


def make_cohort(study: Study, options: FileOptions, tell_sql: TellSql = None) -> Made:
    """`CohortOptions` also say where to write it."""
    (made,) = make_cohorts([study], options, tell_sql)
    if isinstance(made, DrEngineError):
        raise made
    return made


def make_cohorts(
    studies: Sequence[Study], options: FileOptions, tell_sql: TellSql = None, rows: RowCounts | None = None
) -> list[Made | DrEngineError]:
    """Each one's cohort, or why it has none. Given `rows`, the tables are counted, and the first's records tallied."""
    made: dict[int, Made | DrEngineError] = {}
    pending = _sharing(studies)
    while pending:
        group = pending.pop(0)
        readers = [Reader(studies[i], tallies={} if rows is not None and not i else None) for i in group]
        try:
            made |= zip(group, _together(readers, options, tell_sql, rows), strict=True)
        except DrEngineError as fault:
            if len(group) > 1:  # one study's mistake must not stop the others
                pending = [*([i] for i in group), *pending]
            else:
                made[group[0]] = fault
    return [made[i] for i in range(len(studies))]


def _sharing(studies: Sequence[Study]) -> list[list[int]]:
    """Their positions, in groups that can read the tables together."""
    groups: list[list[int]] = []
    for i, study in enumerate(studies):
        if group := next((each for each in groups if all(can_share(study, studies[j]) for j in each)), None):
            group.append(i)
        else:
            groups.append([i])
    return groups


def _together(
    readers: Sequence[Reader], options: FileOptions, tell_sql: TellSql, rows: RowCounts | None
) -> list[Made | DrEngineError]:
    outputs = options if isinstance(options, CohortOptions) else CohortOptions()
    people = readers[0].study.tables[PEOPLE]
    in_place = is_url(people.data) and not people.options.copy_locally
    with disclosure_control(options.min_cell), machine_faults():
        keeper = _Keeper(connect(people.data if in_place else None, options.machine, readers[0].journal))
        executor = keeper.executor
        try:
            with telling_sql(executor, tell_sql):
                registry = Registry(executor, readers, options.machine, bool(outputs.output_schema), rows)
                cohort_output.check(registry, outputs)
                cohorts = build(registry)
                for each in cohorts.values():
                    if isinstance(each, Built):
                        cohort_output.write(executor, each, outputs)
        except BaseException:
            keeper.close()
            raise
    if not any(isinstance(each, Built) for each in cohorts.values()):
        keeper.close()

    def made(reader: Reader, built: Built) -> Made:
        tables = CohortTables(keeper, built, reader.journal, options.min_cell)
        subjects, visits = keeper.lent(built.subjects), keeper.lent(built.visits)
        return Made(
            tables,
            subjects,
            visits,
            built.attrition,
            reader.journal,
            not in_place,
            reader.tallies or {},
            built.undecided,
        )

    return [
        made(reader, each) if isinstance(each, Built) else with_way_to_see(each, options.min_cell)
        for reader, each in cohorts.items()
    ]
