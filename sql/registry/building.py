"""From studies to their cohorts: the steps in order, and the tables that they make. The sources are read once."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass

import ibis
import pandas as pd
import pyarrow as pa
from ibis import Table, Value

from dr_engine.conventions.errors import DrEngineError, FormulaError, OptionError
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.registry import follow_up
from dr_engine.sql.registry.commonest import commonest_columns
from dr_engine.sql.registry.definition import BY_OBSERVATION, OBSERVED, Study
from dr_engine.sql.registry.drug_supply import episodes
from dr_engine.sql.registry.entry import find_entrants, warn_of_a_blind_washout
from dr_engine.sql.registry.evaluation import Evaluator
from dr_engine.sql.registry.follow_up import warn_of_unended_lives
from dr_engine.sql.registry.people import People, column_kinds, read_people, read_periods
from dr_engine.sql.registry.record_sets import read_records
from dr_engine.sql.registry.tables import Reader, Registry
from dr_engine.sql.registry.timeline import History
from dr_engine.sql.sources.lookups import distinct_values, looked_up


@dataclass(frozen=True)
class Built:
    """The two tables last as long as the executor. The rest is as in `Entrants`."""

    subjects: Table
    visits: Table
    attrition: pd.DataFrame
    undecided: Mapping[str, float]


@dataclass(frozen=True)
class _Read:
    """What one study needs of the sources."""

    people: People
    periods: Table
    records: Mapping[str, Table]
    evaluator: Evaluator


def can_share(one: Study, other: Study) -> bool:
    """Whether both read the same people, and read any table or column that they have in common in the same way."""
    if (OBSERVED in one.tables) != (OBSERVED in other.tables):
        return False
    pairs: list[tuple[Mapping[str, object], Mapping[str, object]]] = [(one.tables, other.tables)]
    try:
        pairs.append((column_kinds(one), column_kinds(other)))
    except FormulaError:  # which the study meets again, by itself
        return False
    return all(ours[name] == theirs[name] for ours, theirs in pairs for name in ours.keys() & theirs.keys())


def build(registry: Registry) -> dict[Reader, Built | DrEngineError]:
    """A fault in reading is everyone's, and is raised. A later one stands in the place of that study's cohort."""
    executor, built = registry.executor, dict[Reader, Built | DrEngineError]()
    executor.begin_reading()
    sources = _read(registry)
    if not any(reader.study.commonest for reader in sources):  # those codes are read once the entrants are known
        executor.end_reading()
    for reader, read in sources.items():
        executor.journal = reader.journal
        # A table that is first opened for its commonest codes must stay open for the next study.
        with nullcontext(list[Table]()) if reader.study.commonest else executor.scratch_freed() as kept:
            try:
                built[reader] = cohort = _cohort(registry, reader.study, read)
                kept += [cohort.subjects, cohort.visits]
            except DrEngineError as fault:
                built[reader] = fault
    executor.end_reading()
    executor.keep_only(*(t for each in built.values() if isinstance(each, Built) for t in (each.subjects, each.visits)))
    return built


def _read(registry: Registry) -> dict[Reader, _Read]:
    for reader in registry.readers:
        warn_of_a_blind_washout(reader.journal, reader.study)
        warn_of_unended_lives(reader.journal, reader.study)
    people, evaluators = read_people(registry), {}
    for reader in registry.readers:  # a mistake in an expression should not wait for the large tables
        with registry.relay.to([reader]):
            evaluators[reader] = Evaluator(registry.executor, reader.study, people)
    periods, records = read_periods(registry, people), read_records(registry, people)
    return {reader: _Read(people, periods, records[reader], evaluators[reader]) for reader in registry.readers}


def _cohort(registry: Registry, study: Study, read: _Read) -> Built:
    executor, people, records, evaluator = registry.executor, read.people, read.records, read.evaluator
    treated = episodes(executor, study.treatment, records, study.entry.washout or 0) if study.treatment else None
    history = History(executor, people, records, treated)
    entrants = find_entrants(study, history, read.periods, evaluator)
    commonest = [commonest_columns(registry, study, people, entrants.table, each) for each in study.commonest]

    exits = follow_up.exit_days(study, history, entrants.table)
    baseline = follow_up.baseline_values(history, entrants.table, evaluator)
    keys = {name: key for name, (key, _) in follow_up.followed(study, evaluator).items()}
    if keys:
        changes = follow_up.changes(study, history, entrants.table, baseline, evaluator)
    else:
        changes = entrants.table.select("subject", day="first_day", is_first=ibis.literal(True))
    rows = entrants.table.join(people.table.select("subject", "id").view(), "subject")
    origin = ibis.literal(study.entry.first) if study.entry.enter == BY_OBSERVATION else rows.first_day
    rows = rows.mutate(origin=origin.cast("int32"))

    visits = changes.join(rows.select("subject", "id", "origin").view(), "subject")
    columns = {"id": visits.id, "day": (visits.day - visits.origin).cast("int32")}
    visits = _stored(executor, "Visits", visits, columns | {name: visits[key] for name, key in keys.items()})
    names = {name: evaluator.keys[name] for name in study.variables.baseline}
    rows = _joined(_joined(rows, exits), baseline)
    for i, (table, prefixes) in enumerate(commonest):
        renamed = {f"common{i}_{j}": f"common{j}" for j in range(len(prefixes))}
        rows = _joined(rows, table.rename(renamed))
        rows = rows.mutate(**{key: rows[key].fill_null(0) for key in renamed}) if prefixes else rows
        names |= dict(zip(prefixes, renamed, strict=True))
    subjects = _subjects(executor, study, _joined(rows, _at_entry(changes, keys)), names, keys)
    return Built(subjects, visits, entrants.attrition, entrants.undecided)


def _joined(rows: Table, other: Table | None) -> Table:
    if other is None:
        return rows
    other = other.rename(whose="subject").view()
    return rows.left_join(other, rows.subject == other.whose).drop("whose")


def _at_entry(changes: Table, keys: Mapping[str, str]) -> Table:
    """And the first day on which the treatment has `changed` from that."""
    first = changes.filter(changes.is_first).select("subject", *keys.values())
    if "treatment" not in first.columns:
        return first
    later = (
        changes.select("subject", "day", now="treatment")
        .view()
        .join(first.select("subject", "treatment").view(), "subject")
    )
    later = later.filter(later.now != later.treatment)
    return _joined(first, later.group_by("subject").aggregate(changed=later.day.min()))


def _subjects(
    executor: Executor, study: Study, rows: Table, baseline: Mapping[str, str], keys: Mapping[str, str]
) -> Table:
    rows = executor.store("The subjects' columns", rows)
    # Each engine adds days to a date in its own way.
    days = distinct_values(executor, rows, rows.first_day, "entry")
    rows = looked_up(executor, rows, "first_day", days, {"entry": pa.array(days, pa.int32()).cast(pa.date32())})

    def time(day: Value) -> Value:
        return (day - rows.origin).cast("int32")

    columns = [("id", rows.id), ("entry", rows.entry)]
    columns += [("start", time(rows.first_day))] if study.entry.enter == BY_OBSERVATION else []
    columns += [(name, time(rows[f"exit{i}"] + 1)) for i, name in enumerate(study.entry.exits)]
    columns += [("end", time(rows.last_day + 1)), *((name, rows[key]) for name, key in baseline.items())]
    columns += [(f"{name}_at_entry", rows[key]) for name, key in keys.items()]
    columns += [(f"{study.treatment.name}_changed", time(rows.changed))] if study.treatment else []
    lowered = [name.casefold() for name, _ in columns]
    for name in (name for name in lowered if lowered.count(name) > 1):
        raise OptionError(f"The commonest codes make a second column called {name!r}. Give them another name.")
    return _stored(executor, "Subjects", rows, dict(columns))


def _stored(executor: Executor, step: str, rows: Table, columns: Mapping[str, Value]) -> Table:
    """In order, which the analyses read fastest."""
    table = rows.select([value.name(name) for name, value in columns.items()])
    return executor.store(step, table.order_by([key for key in ("id", "day") if key in columns]))
