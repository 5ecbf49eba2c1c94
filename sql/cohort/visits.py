"""The visits table: matched to the subjects, and put on their time scale."""

import ibis
from ibis import Table, Value

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, counted, for_example
from dr_engine.conventions.times import later
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.cohort.record_checks import CheckedRecords, infinite
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.columns import Typed, read_columns
from dr_engine.sql.sources.dates import SECONDS_PER_UNIT
from dr_engine.sql.sources.source import Source
from dr_engine.sql.sources.wanted import Wanted


def read_visits(
    executor: Executor,
    source: Source,
    options: DataOptions,
    records: CheckedRecords,
    subjects: Table,
    covariates: dict[str, Wanted],
) -> Typed:
    """The measurements that apply during follow-up: id, at and the covariates."""
    assert options.visit_time
    wanted = {
        "visitor": Wanted(records.names["id"], "id", "--id"),
        "at": Wanted(options.visit_time, "date" if options.origin else "number", "--visit-time"),
        **covariates,
    }
    typed = read_columns(executor, source, wanted, options)
    visits, span = (typed.table, subjects.select("id", "entry", "exit", *(["origin"] if options.origin else [])))
    rows = visits.left_join(span, _same_subject(executor, visits, span))
    if options.origin:
        rows = rows.mutate(at=(rows.at - rows.origin) / SECONDS_PER_UNIT[options.unit])

    known = rows.id.notnull()
    applies = later(rows.exit, rows.at) | ~later(rows.at, rows.entry)
    faults = [
        Fault(
            known & rows.at.isnull(),
            f"Column {options.visit_time!r} of the visits has missing values",
            "Fill in the times, or remove those visits.",
        )
    ] + [
        Fault(known & infinite(rows[key]), f"Column {each.name!r} is infinite", "Correct the values.")
        for key, each in wanted.items()
        if rows[key].type().is_floating()
    ]
    counts = {"all": rows.count(), "unknown": (~known).sum(), "late": (known & ~applies).sum()}
    counts |= {f"fault{i}": fault.rows.sum() for i, fault in enumerate(faults)}
    found = executor.row("Match the visits", rows.aggregate(**counts, stranger=rows.visitor.min(where=~known)))
    if any(found[f"fault{i}"] for i in range(len(faults))):
        refuse_faults(executor, "Check the visits", rows, faults)
    if found["unknown"]:
        report = executor.journal.note if records.excluded or records.dropped else executor.journal.warn
        report(
            f"Ignored {counted(found['unknown'], 'visit')} of subjects who are not in the cohort"
            f"{for_example(found['stranger'])}."
        )
    if found["late"]:
        executor.journal.note(f"Ignored {counted(found['late'], 'visit')} at or after the subject's exit.")
    return Typed(rows.filter(known & applies).select("id", "at", *covariates), typed.value_labels)


def _same_subject(executor: Executor, visits: Table, subjects: Table) -> Value:
    """The join condition. If one table holds the ids as numbers, 007 and 7 are one subject."""
    if visits.visitor.type() == subjects.id.type():
        return visits.visitor == subjects.id
    table, text, number = (
        (subjects, subjects.id, visits.visitor)
        if subjects.id.type().is_string()
        else (visits, visits.visitor, subjects.id)
    )
    digits = ibis.ifelse(text.re_search("^-?0*[0-9]{1,18}([.]0+)?$"), text.re_replace("[.]0+$", ""), None)
    spellings = table.select(text=text, number=digits.cast("int64")).drop_null()
    clashes = spellings.group_by("number").aggregate(one=spellings.text.min(), other=spellings.text.max())
    clash = executor.row("Match ids of two types", clashes.filter(clashes.one != clashes.other).limit(1))
    if clash:
        raise DataError(
            f"The ids {clash['one']!r} and {clash['other']!r} are distinct in one table, but the other table "
            "holds ids as numbers and cannot tell them apart. Store the ids as text in both."
        )
    return digits.cast("int64") == number
