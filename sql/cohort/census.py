"""Counting the subjects by group and by how their follow-up ended."""

import re
from dataclasses import dataclass, replace

from ibis import Table

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import from_data, hidden_name, min_cell
from dr_engine.conventions.option_fields import label
from dr_engine.sql.cohort.cohort import ExitType, Needs
from dr_engine.sql.cohort.exit_types import StatusCodes
from dr_engine.sql.cohort.faults import Fault, described, present, refuse_faults
from dr_engine.sql.cohort.levels import warn_of_near_twins
from dr_engine.sql.cohort.record_checks import CheckedRecords, tally
from dr_engine.sql.cohort.spells import FollowUp, spans
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.criteria import are_counted_apart, criteria_of


@dataclass(frozen=True)
class Census:
    """`values` are the groups as the records hold them. The rest is as in `Cohort`."""

    values: list[float | str]
    groups: list[str]
    group_codes: list[str]
    bootstrap_strata: list[int]
    exit_types: list[ExitType]
    flow: list[tuple[str, int]]
    delayed: bool
    interrupted: bool


def take_census(
    executor: Executor,
    options: DataOptions,
    needs: Needs,
    records: CheckedRecords,
    follow_up: FollowUp,
    codes: StatusCodes,
) -> Census:
    spells = follow_up.spells
    counts = records.tally if spells is records.table else tally(executor, spells, records)
    delayed = bool(counts.entry.max() > 0 or counts.first_entry.min() < 0)
    if counts.first_entry.min() < 0:
        executor.journal.note(f"Follow-up begins before time 0, at {from_data(counts.first_entry.min(), 'g')}.")
    if delayed and needs.shape.is_unbroken and not needs.late_entry:
        late = "starts after the first period" if options.period_column else "starts after 0"
        problem = f"`{needs.analysis}` cannot handle delayed entry, and column {records.names['entry']!r} {late}"
        remedy = "Measure time from each subject's entry; `curve` and `cox` do allow delayed entry."
        remedy += " For trials on a calendar that all share, add --trials." * (needs.analysis == "emulate")
        refuse_faults(executor, "Look for delayed entry", spells, [Fault(spells.entry > 0, problem, remedy)])

    if delayed and options.period_column and not needs.late_entry:
        _warn_of_late_periods(executor, spans(spells, records), options.period_column)

    values = records.grouping.declared.in_order(counts.group.unique().tolist())
    groups = records.grouping.names_of(values) if needs.group else [""]
    warn_of_near_twins(executor.journal, needs.group or "", groups)
    bootstrap_strata = [int(rows) for rows in counts.groupby("group").rows.sum()[values]]
    subjects = sum(bootstrap_strata)
    if records.several_rows and not needs.shape.is_unbroken:
        subjects = executor.row("Count the subjects", spells.aggregate(size=spells.id.nunique()))["size"]
    interrupted = subjects < sum(bootstrap_strata)

    ended = counts.groupby("status").rows.sum()
    exit_types = [
        ExitType(label(value), name, role, int(ended.get(value, 0)))
        for value, name, role in zip(codes.values, codes.names, codes.roles, strict=True)
    ]
    exit_types = [
        _unnamed(each, number, options) if each.count < min_cell() else each
        for number, each in enumerate(exit_types, 1)
    ]
    flow = [("Subjects read", subjects + sum(records.excluded) + follow_up.dropped.subjects + follow_up.too_few)]
    if criteria := criteria_of("--where", options.where):
        flow.append(("Excluded by --where", sum(records.excluded)))
    if are_counted_apart(criteria):
        flow += [(f"Of those, excluded by {each.name}", n) for each, n in zip(criteria, records.excluded, strict=True)]
    if options.drops_missing:
        flow.append(("Dropped for missing values", follow_up.dropped.subjects))
    if options.missing == "rows" and records.several_rows:
        flow.append(("Rows dropped for missing values", follow_up.dropped.rows))
    if follow_up.too_few:
        flow.append(("Left out by --min-cell", follow_up.too_few))
    flow.append(("Subjects analysed", subjects))
    bootstrap_strata = [subjects] if interrupted else bootstrap_strata
    return Census(
        values, groups, records.grouping.codes_of(values), bootstrap_strata, exit_types, flow, delayed, interrupted
    )


def _unnamed(exit_type: ExitType, number: int, options: DataOptions) -> ExitType:
    """A rare cause of death would tell of those who had it. A bare number does not, nor what the user has typed."""
    values = [value for each in vars(options).values() for value in (each if isinstance(each, tuple) else [each])]
    typed = " ".join(value for value in values if isinstance(value, str)).casefold()
    if any(
        re.search(rf"(?<!\w){re.escape(text.casefold())}(?!\w)", typed)
        for text in (exit_type.code, exit_type.name)
        if text and _has_letters(text)
    ):
        return exit_type
    return replace(exit_type, code=hidden_name(number) if _has_letters(exit_type.code) else exit_type.code, name=None)


def _has_letters(text: str) -> bool:
    return any(character.isalpha() for character in text)


def _warn_of_late_periods(executor: Executor, subjects: Table, name: str) -> None:
    late = Fault(subjects.entry > 0, f"Column {name!r} starts after the first period")
    if present(executor, "Look for delayed entry", subjects, [late]):
        executor.journal.warn(f"{described(executor, subjects, [late])} They are at risk only from then on.")
