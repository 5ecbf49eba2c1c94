"""Covariates that may change over time, from (start, stop] rows and from visits, as one table of measurements."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import ibis
from ibis import Table

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError
from dr_engine.sql.cohort.cohort import Needs
from dr_engine.sql.cohort.covariate_tables import Covariates
from dr_engine.sql.cohort.faults import Fault, described, present, refuse_faults
from dr_engine.sql.cohort.missing import lacking_at_entry, remedy_for_missing
from dr_engine.sql.cohort.record_checks import CheckedRecords
from dr_engine.sql.cohort.records import Records
from dr_engine.sql.cohort.spells import FollowUp, spans
from dr_engine.sql.cohort.visits import complete_at_baseline, read_visits
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import any_of
from dr_engine.sql.sources.source import Declared, Source, Wanted


@dataclass(frozen=True)
class Measurements:
    """`table` has id, at and the covariates. If they come from both tables, it says which rows are `of_visits`.

    `complete`: everyone is known to have a baseline. `at_exit` and `scratch` are as in `Visits`, and the rest as in
    `Typed`, for both sources.
    """

    table: Table
    declared: dict[str, Declared]
    applicable: frozenset[str]
    complete: bool
    at_exit: Table | None
    scratch: Sequence[Table]


def gather_measurements(
    executor: Executor,
    visits: Source | None,
    options: DataOptions,
    records: CheckedRecords,
    follow_up: FollowUp,
    covariates: Covariates,
    needs: Needs,
) -> Measurements | None:
    parts, declared, applicable = [], records.declared, records.applicable
    complete, at_exit, scratch = False, None, list[Table]()
    if records.several_rows and covariates.in_subjects:
        parts.append(records.table.select("id", *covariates.in_subjects, at=records.table.entry))
    if visits and covariates.in_visits:
        subjects = spans(follow_up.spells, records)
        read = read_visits(
            executor, visits, options, records, subjects, covariates.in_visits, keep_exits=needs.exit_visits
        )
        measured, at_exit, scratch = read.measured, read.at_exit, list(read.scratch)
        _refuse_unlike_twins(executor, records, measured.table, covariates.twins)
        parts.append(measured.table)
        if not records.several_rows:
            complete = complete_at_baseline(executor, read, covariates.in_visits) == records.tally.rows.sum()
        declared, applicable = declared | measured.declared, applicable | measured.applicable
    elif visits and not executor.journal.of_a_study:
        executor.journal.warn(f"No column of {visits.name} is in any model, so the visits are not used.")
    if len(parts) > 1:
        parts = [part.mutate(of_visits=ibis.literal(part is parts[1])) for part in parts]
    return Measurements(stacked(parts), declared, applicable, complete, at_exit, scratch) if parts else None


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


def foreign_rows(executor: Executor, table: Table, covariates: Covariates) -> dict[str, float]:
    """In how many rows each column is empty only because they are the other table's."""
    if "of_visits" not in table.columns:
        return {}
    counts = table.aggregate(visits=table.count(where=table.of_visits), others=table.count(where=~table.of_visits))
    totals = executor.row("Count each table's measurements", counts)
    return dict.fromkeys(covariates.in_subjects, totals["visits"]) | dict.fromkeys(
        covariates.in_visits, totals["others"]
    )


def stacked(parts: Sequence[Table]) -> Table:
    """One below the other. A column that some part lacks is empty there."""
    types = {key: kind for part in parts for key, kind in part.schema().items()}
    aligned = [
        part.select(
            **{key: part[key] if key in part.columns else ibis.null().cast(kind) for key, kind in types.items()}
        )
        for part in parts
    ]
    return reduce(Table.union, aligned)


def require_baseline(
    executor: Executor,
    options: DataOptions,
    records: Records,
    follow_up: FollowUp,
    measured: Measurements,
    covariates: Covariates,
) -> FollowUp:
    """Refuse, or drop, the subjects who lack a value at or before their entry."""
    names, allowed = covariates.names, covariates.modelled if options.missing == "indicator" else set()
    if not (keys := [key for key in names if key in measured.table.columns and key not in allowed]):
        return follow_up
    rows = lacking_at_entry(measured.table, spans(follow_up.spells, records), keys)
    by_key = {key: Fault(rows[key], f"Column {names[key]!r} has no measurement at baseline") for key in keys}
    faults = list(by_key.values())
    if not measured.complete and (faults := present(executor, "Check the baseline measurements", rows, faults)):
        details = described(executor, rows, faults)
        if not options.drops_missing:
            modelled = all(key in covariates.modelled for key in keys if any(by_key[key] is each for each in faults))
            remedy = remedy_for_missing(options, by_row=False, modelled=modelled)
            raise DataError(f"{details} Values at or before the start of follow-up are missing. {remedy}")
        gone = executor.store("Subjects without a baseline", rows.filter(any_of(f.rows for f in faults)).select("id"))
        count = executor.row("Count dropped subjects", gone.aggregate(count=gone.count()))["count"]
        before = follow_up.dropped
        dropped = replace(before, subjects=before.subjects + count, details=f"{before.details} {details}".strip())
        follow_up = replace(follow_up, spells=follow_up.spells.anti_join(gone, "id"), dropped=dropped)
    return follow_up
