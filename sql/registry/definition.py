"""What a study file says of its cohort, once it has been checked. Days count from 1970."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dr_engine.conventions.data_options import DataOptions
from dr_engine.sql.registry.variables import Variables

PEOPLE, OBSERVED, UNTREATED = "people", "observed", "none"
BY_TREATMENT, BY_OBSERVATION = "treatment", "observation"  # the other ways of entering are records' names
FOR_EVER = 2_000_000  # days, which reach past any date


@dataclass(frozen=True, kw_only=True)
class Columns:
    """Those that a table names, and a set of its records may override."""

    date: str | None = None
    code: Sequence[str] = ()
    days: str | None = None
    value: str | None = None


@dataclass(frozen=True, kw_only=True)
class TableDefinition(Columns):
    """`options` say how to read `data`. One of OMOP's has its `omop` name, and a column for each row's `concept`."""

    name: str
    data: str
    options: DataOptions
    id: str
    until: str | None = None
    omop: str | None = None
    concept: str | None = None

    @property
    def section(self) -> str:
        return f"[tables] {'omop, ' + self.omop if self.omop else self.name}"


@dataclass(frozen=True, kw_only=True)
class RecordDefinition(Columns):
    """As an exit, a record `ends_follow_up` if the file `says_it_ends` it or, by default, if it is `of_people`."""

    name: str
    table: str
    of_people: bool
    codes: Sequence[str] = ()
    excepted: Sequence[str] = ()
    codes_file: str | None = None
    codes_column: str | None = None
    concepts: Sequence[int] = ()
    where: str | None = None
    supply: float | None = None
    says_it_ends: bool | None = None

    @property
    def ends_follow_up(self) -> bool:
        return self.of_people if self.says_it_ends is None else self.says_it_ends

    @property
    def has_codes(self) -> bool:
        return bool(self.codes or self.codes_file or self.excepted)


@dataclass(frozen=True)
class TreatmentDefinition:
    name: str
    levels: Sequence[str]
    gap: int  # the days for which a person still counts as treated once the supply has run out
    stockpile: bool  # whether an early refill is added to the supply that is left


@dataclass(frozen=True)
class Commonest:
    """A column NAME_PREFIX for each of the `most` commonest code prefixes in the days `within` before entry."""

    name: str
    table: str
    characters: int
    within: int
    most: int


@dataclass(frozen=True, kw_only=True)
class EntryDefinition:
    """`first` and `last` are the file's from and to. `washout` is None where there is no such step."""

    enter: str
    delay: int
    first: int | None
    last: int | None
    close: int | None
    observed_before: int
    washout: int | None
    exits: Sequence[str]


@dataclass(frozen=True)
class Study:
    tables: Mapping[str, TableDefinition]
    records: Mapping[str, RecordDefinition]
    treatment: TreatmentDefinition | None
    variables: Variables
    commonest: Sequence[Commonest]
    entry: EntryDefinition

    @property
    def levels(self) -> Sequence[str]:
        return self.treatment.levels if self.treatment else ()

    @property
    def in_use(self) -> list[str]:
        """The records that something needs."""
        needed = {*self.levels, self.entry.enter, *self.entry.exits, *self.variables.records()}
        return [name for name in self.records if name in needed]

    @property
    def with_supplies(self) -> set[str]:
        return {*self.levels, *self.variables.records("on")}

    @property
    def has_visits(self) -> bool:
        return bool(self.treatment or self.variables.varying)

    @property
    def paths(self) -> list[str]:
        """Of every input."""
        lists = (record.codes_file for record in self.records.values())
        return [*dict.fromkeys(table.data for table in self.tables.values()), *filter(None, lists)]
