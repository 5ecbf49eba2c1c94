"""From the sources to a `Cohort`. One row per subject, (start, stop] rows and visits all end up alike."""

from dataclasses import replace
from functools import reduce

import ibis
from ibis import Table

from dr_engine.sql.cohort.cohort import Cohort, Ending, Needs, Variable
from dr_engine.sql.cohort.endings import StatusCodes, read_codes
from dr_engine.sql.cohort.faults import Fault, described, present, refuse_faults
from dr_engine.sql.cohort.history import carry_forward, varying_columns
from dr_engine.sql.cohort.levels import coded, encode, value_names, warn_of_near_twins
from dr_engine.sql.cohort.records import MISSING_REMEDY, Records, read_records, tally
from dr_engine.sql.cohort.spells import join_rows
from dr_engine.sql.cohort.visits import read_visits
from dr_engine.sql.errors import DataError, OptionError, counted, listing
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import any_of
from dr_engine.sql.journal import Journal
from dr_engine.sql.option_fields import label
from dr_engine.sql.options import DataOptions
from dr_engine.sql.sources.opening import Sources
from dr_engine.sql.sources.source import Source, missing_column
from dr_engine.sql.sources.wanted import Wanted
from dr_engine.sql.times import later


def read_cohort(executor: Executor, sources: Sources, options: DataOptions, needs: Needs) -> Cohort:
    keys, in_subjects, in_visits = _place_covariates(sources, needs)
    names = {key: each.name for key, each in (in_subjects | in_visits).items()}
    twins = {f"{key}_twin": each for key, each in in_subjects.items() if key in in_visits}
    in_subjects = {key: each for key, each in in_subjects.items() if key not in in_visits}
    records = read_records(executor, sources.subjects, options, needs, in_subjects | twins)
    codes = _status_codes(executor, records, options, needs)
    _warn_of_outcome_as_covariate(executor.journal, sources.subjects, records, needs)

    spells, parts, recurrent = records.table, [], False
    if records.several_rows:
        spells, recurrent = join_rows(executor, records, needs, codes.fillers(needs.informative))
        if in_subjects:
            parts.append(records.table.select("id", *in_subjects, at=records.table.entry))
    if sources.visits and in_visits:
        parts.append(read_visits(executor, sources.visits, options, records, _spans(spells, records), in_visits))
        _refuse_unlike_twins(executor, records, parts[-1], twins)
    elif sources.visits:
        executor.journal.warn(f"No column of {sources.visits.name} is in any model, so the visits are not used.")
    points = _stacked(parts) if parts else None
    if points is not None:
        spells = _with_baseline(executor, spells, points, records, names, options)
        if records.dropped:  # or their levels would stay in the models
            points = points.semi_join(spells.select("id").view(), "id")
    counts = records.tally if spells is records.table else tally(executor, spells, records)
    delayed = bool(counts.entry.max() > 0)
    if delayed and not needs.interrupted:
        problem = f"`{needs.analysis}` cannot handle delayed entry, and column {options.start!r} starts after 0"
        remedy = "Measure time from each subject's entry; `curve` and `cox` do allow delayed entry."
        refuse_faults(executor, "Look for delayed entry", spells, [Fault(spells.entry > 0, problem, remedy)])

    values = sorted(counts.group.unique().tolist())
    groups = value_names(values, records.value_labels["group"]) if needs.group else [""]
    warn_of_near_twins(executor.journal, needs.group or "", groups)
    pools = [int(rows) for rows in counts.groupby("group").rows.sum()[values]]
    interrupted = False
    if records.several_rows and needs.interrupted:
        size = executor.row("Count the subjects", spells.aggregate(size=spells.id.nunique()))["size"]
        interrupted = size < sum(pools)
        pools = [size] if interrupted else pools
    if records.collapsed is not None and points is None:
        spells = records.collapsed
    spells = coded(executor, spells, {"group": values, "status": codes.values}, "int32")
    spells = spells.rename(ending="status").drop(*(k for k in ("origin", "closed", *twins) if k in spells.columns))

    spells, variables = encode(executor, spells, names, records.value_labels)
    if points is not None:
        points, measured = encode(executor, points, names, records.value_labels)
        variables |= measured
    if needs.layout == "stored" or points is not None:
        spells = executor.store("Subjects", _keyed(executor, spells, records.has_id, interrupted).order_by("subject"))
    elif needs.layout == "lazy":
        spells = _keyed(executor, spells, records.has_id, interrupted)
    history = None
    if points is not None:
        spells, history = _histories(executor, spells, points, records, needs, variables)

    ended = counts.groupby("status").rows.sum()
    endings = [
        Ending(label(value), name, role, int(ended.get(value, 0)))
        for value, name, role in zip(codes.values, codes.names, codes.roles, strict=True)
    ]
    flow = [("Subjects read", sum(pools) + records.excluded + records.dropped)]
    flow += [("Excluded by --where", records.excluded)] * bool(options.where)
    flow += [("Dropped for missing values", records.dropped)] * (options.missing == "drop")
    flow += [("Subjects analysed", sum(pools))]
    named = {name: variables[key] for name, key in keys.items()}
    return Cohort(
        spells, history, named, groups, list(map(label, values)), pools, endings, flow, delayed, interrupted, recurrent
    )


def _place_covariates(sources: Sources, needs: Needs) -> tuple[dict[str, str], dict[str, Wanted], dict[str, Wanted]]:
    """Each name's key, and what to read from each table. Two spellings of one column share a key."""
    both = [source for source in (sources.subjects, sources.visits) if source]
    keys: dict[str, str] = {}
    by_place: dict[tuple[tuple[int, ...], ...], str] = {}
    wanted: tuple[dict[str, Wanted], dict[str, Wanted]] = ({}, {})
    for name in dict.fromkeys((*needs.labels, *needs.covariates)):
        place = tuple(tuple(source.matches(name)) for source in both)
        if not any(place):
            raise missing_column(name, "a covariate", both)
        keys[name] = key = by_place.setdefault(place, f"c{len(by_place)}")
        for table, found in zip(wanted, place, strict=False):
            if found:
                table.setdefault(key, Wanted(name, "label" if name in needs.labels else "covariate", "a covariate"))
    return keys, *wanted


def _warn_of_outcome_as_covariate(journal: Journal, source: Source, records: Records, needs: Needs) -> None:
    for key, meaning in (("exit", "the exit time"), ("status", "the status")):
        outcome = source.matches(records.names[key]) if key in records.names else None
        for name in filter(None, (*needs.covariates, *needs.labels, needs.group)):
            if source.matches(name) == outcome:
                journal.warn(
                    f"Column {name!r} is {meaning}, which is known only when follow-up ends. As a covariate or group "
                    "it predicts the outcome from itself, and the estimates mean nothing. Take it out."
                )


def _status_codes(executor: Executor, records: Records, options: DataOptions, needs: Needs) -> StatusCodes:
    if "status" not in records.names:
        if options.cause or options.censored:
            raise OptionError("--cause and --censored have no meaning without a --status column.")
        return StatusCodes([1.0], ["implied"], ["event"])
    values = sorted(records.tally.status.unique().tolist())
    codes = read_codes(values, records.value_labels["status"], options, needs.informative, executor.journal)
    events = [value for value, role in zip(values, codes.roles, strict=True) if role != "censored"]
    if options.closing_date and events:
        table = records.table
        problem = f"Column {options.time!r} has no date for an event"
        remedy = "The closing date ends censored follow-up only. Fill in the event's date."
        fault = Fault(table.closed & table.status.isin(events), problem, remedy)
        refuse_faults(executor, "Check the closing date", table, [fault])
    return codes


def _spans(spells: Table, records: Records) -> Table:
    """One row per subject, from first entry to last exit."""
    if not records.several_rows:
        return spells
    steady = {key: spells[key].max() for key in ("subject", "origin") if key in spells.columns}
    return spells.group_by("id").aggregate(entry=spells.entry.min(), exit=spells.exit.max(), **steady)


def _refuse_unlike_twins(executor: Executor, records: Records, visits: Table, twins: dict[str, Wanted]) -> None:
    """A covariate in both tables is ambiguous unless the tables agree on it."""
    if twins:
        rows = visits.join(records.table.select("id", *twins), "id")
        faults = []
        for twin, wanted in twins.items():
            one, other = rows[twin], rows[twin.removesuffix("_twin")]
            differs = one != other if one.type().is_string() == other.type().is_string() else one.notnull()
            problem = f"Column {wanted.name!r} is in both tables, with different values"
            faults.append(Fault(differs, problem, "Rename the one that the models should not use."))
        refuse_faults(executor, "Compare the two tables", rows, faults)


def _stacked(parts: list[Table]) -> Table:
    types = {key: kind for part in parts for key, kind in part.schema().items()}
    aligned = [
        part.select(
            **{key: part[key] if key in part.columns else ibis.null().cast(kind) for key, kind in types.items()}
        )
        for part in parts
    ]
    return reduce(Table.union, aligned)


def _with_baseline(
    executor: Executor, spells: Table, points: Table, records: Records, names: dict[str, str], options: DataOptions
) -> Table:
    """Refuse, or drop, the subjects who lack a value at or before their entry."""
    keys = [key for key in names if key in points.columns]
    earliest = points.group_by("id").aggregate(**{k: points.at.min(where=points[k].notnull()) for k in keys})
    rows = _spans(spells, records).select("id", "entry").left_join(earliest, "id")
    faults = [
        Fault(rows[k].isnull() | later(rows[k], rows.entry), f"Column {names[k]!r} has no measurement at baseline")
        for k in keys
    ]
    found = present(executor, "Check the baseline measurements", rows, faults)
    if not found:
        return spells
    details = described(executor, rows, found)
    if options.missing == "refuse":
        raise DataError(f"{details} Values at or before the start of follow-up are missing. {MISSING_REMEDY}")
    gone = rows.filter(any_of(fault.rows for fault in found)).select("id")
    gone = executor.store("Subjects without a baseline", gone)
    count = executor.row("Count dropped subjects", gone.aggregate(count=gone.count()))["count"]
    records.dropped += count
    executor.journal.warn(f"Dropped {counted(count, 'subject')} with missing values. {details}")
    return spells.anti_join(gone, "id")


def _keyed(executor: Executor, spells: Table, has_id: bool, interrupted: bool) -> Table:
    """Number the subjects by what they are, never by where their rows happen to be."""
    identity = [executor.bytewise(spells.id)] if has_id else [spells[key] for key in spells.columns if key != "id"]
    rank = (
        ibis.dense_rank().over(order_by=identity)
        if interrupted
        else ibis.row_number().over(order_by=[spells.group, *identity])
    )
    return spells.mutate(subject=rank)


def _histories(
    executor: Executor, spells: Table, points: Table, records: Records, needs: Needs, variables: dict[str, Variable]
) -> tuple[Table, Table | None]:
    """Carry the measurements forward. A column that never changes is a baseline covariate after all."""
    names = {key: variable.name for key, variable in variables.items() if key in points.columns}
    history = carry_forward(executor, points, _spans(spells, records), names)
    varying = varying_columns(executor, history, list(names))
    if varying and not needs.time_varying:
        raise DataError(
            f"{listing(repr(names[key]) for key in varying)} changes over time, but `{needs.analysis}` takes "
            "baseline values only. Put each subject's baseline value in a column of its own."
        )
    for key in varying:
        variables[key] = replace(variables[key], varying=True)
    if steady := [key for key in names if key not in varying]:
        baseline = history.filter(history.first).select("subject", *steady)
        spells = executor.store("Subjects, with baseline values", spells.join(baseline, "subject").order_by("subject"))
        history = history.drop(*steady)
    return spells, history if varying else None
