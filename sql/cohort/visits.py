"""The visits table: matched to the subjects, and put on their time scale."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import ibis
from ibis import Table, Value

from dr_engine.conventions import limits
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, counted, for_example
from dr_engine.conventions.times import later
from dr_engine.sql.cohort.cohort import Cohort, Variable
from dr_engine.sql.cohort.elapsed import ORIGIN_KEYS, with_elapsed
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.cohort.history import REPEATS_REMEDY
from dr_engine.sql.cohort.levels import coded
from dr_engine.sql.cohort.record_checks import CheckedRecords, infinite
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL, any_of
from dr_engine.sql.sources.columns import Typed, read_columns
from dr_engine.sql.sources.source import Source, Wanted


@dataclass(frozen=True)
class Visits:
    """`measured` has id, at and the covariates, of the visits that apply. `early` are those up to the entry.

    `at_exit` has id, the covariates as they were read, the number of `visits` that gave them, and as `KEY_differs`
    whether those disagree. It is stored, and only if it is wanted and has a row. The `scratch` tables are those behind
    `measured` and `early`.
    """

    measured: Typed
    early: Table
    at_exit: Table | None
    scratch: Sequence[Table]


def read_visits(
    executor: Executor,
    source: Source,
    options: DataOptions,
    records: CheckedRecords,
    subjects: Table,
    covariates: dict[str, Wanted],
    *,
    keep_exits: bool = False,
) -> Visits:
    assert options.visit_time
    wanted = {
        "visitor": Wanted(records.names["id"], "id", "--id"),
        "at": Wanted(options.visit_time, "date" if options.origin else "number", "--visit-time"),
        **covariates,
    }
    typed = read_columns(executor, source, wanted, options)
    visits = typed.table
    span = subjects.select("id", "entry", "exit", *(key for key in ORIGIN_KEYS if key in subjects.columns))
    dated = options.origin and not typed.declared["at"].tick
    # Dates, and ids of text, are dear to convert and to match. So that is done once, and numbers stand for the ids.
    if is_stored := bool(dated) or span.id.type().is_string() or visits.visitor.type() != span.id.type():
        span = executor.store("Subjects' spans", executor.numbered(span, "person", ["id"]).cast({"person": "int32"}))
    same_subject = _same_subject(executor, visits, span)
    rows = visits.join(span, same_subject)
    if dated:
        rows = with_elapsed(executor, rows, {"at": options.visit_time}, options)
    scratch = [executor.store("Visits, matched", rows.select("person", "at", *covariates))] if is_stored else []
    if is_stored:
        rows = scratch[0].join(span.select("person", "id", "entry", "exit").view(), "person")
    if "entry" not in records.names:  # as a constant it costs far less, and lets a file's scan skip later visits
        rows = rows.mutate(entry=SQL.constant(0.0))

    early = ~later(rows.at, rows.entry)
    applies = later(rows.exit, rows.at) | early
    faults = _faults(rows, wanted)
    at_exit = ~applies & ~later(rows.at, rows.exit)
    counts = rows.aggregate(
        known=rows.count(), late=(~applies).sum(), at_exit=at_exit.sum(), faulty=any_of(f.rows for f in faults).any()
    )
    totals = executor.row("Match the visits", counts)
    totals |= executor.row("Count the visits", visits.aggregate(rows=visits.count(), named=visits.visitor.count()))
    if totals["faulty"]:
        refuse_faults(executor, "Check the visits", rows, faults)
    _report_nobodys(executor, options, records, totals["rows"] - totals["named"])
    _report_strangers(executor, records, visits.anti_join(span, same_subject), totals["named"] - totals["known"])
    kept = totals["at_exit"] if keep_exits else 0
    if totals["late"] and totals["late"] > kept:
        when = "after" if kept else "at or after"
        executor.journal.note(f"Ignored {counted(totals['late'] - kept, 'visit')} {when} the subject's exit.")
    exits, combined = None, False
    if kept:
        exits, combined = _one_row_per_exit(executor, rows.filter(at_exit), covariates, typed, options.repeats)

    if totals["late"] or totals["known"] < totals["rows"] or is_stored:
        measured = rows.filter(applies).select("id", *["person"] * is_stored, "at", *covariates)
    else:  # the join would change nothing
        measured = visits.rename(id="visitor").select("id", "at", *covariates)
    if options.visit_name or options.is_set("repeats"):
        measured = _one_row_per_time(executor, measured, covariates, typed, options.repeats, used_at_exit=combined)
    return Visits(replace(typed, table=measured.select("id", "at", *covariates)), rows.filter(early), exits, scratch)


def complete_at_baseline(executor: Executor, visits: Visits, keys: Iterable[str]) -> int:
    """How many subjects have a value of each of these columns by their entry."""
    people = visits.early.group_by("id").aggregate(**{key: visits.early[key].count() for key in keys})
    complete = people.filter(~any_of(people[key] == 0 for key in keys))
    return int(executor.row("Count complete baselines", complete.aggregate(count=complete.count()))["count"])


def _faults(rows: Table, wanted: dict[str, Wanted]) -> list[Fault]:
    untimed = f"Column {wanted['at'].name!r} of the visits has missing values"
    return [Fault(rows.at.isnull(), untimed, "Fill in the times, or remove those visits.")] + [
        Fault(infinite(rows[key]), f"Column {each.name!r} is infinite", "Correct the values.")
        for key, each in wanted.items()
        if each.kind != "id" and rows[key].type().is_floating()
    ]


def _report_nobodys(executor: Executor, options: DataOptions, records: CheckedRecords, count: int) -> None:
    if count:
        problem = f"Column {records.names['id']!r} of the visits is missing in {counted(count, 'row')}"
        if not options.drops_missing:
            raise DataError(f"{problem}. Fill in the ids, or leave those visits out with --missing drop.")
        executor.journal.warn(f"{problem}, which are left out.")


def _report_strangers(executor: Executor, records: CheckedRecords, strangers: Table, count: int) -> None:
    if count:
        report = executor.journal.note if any(records.excluded) or records.dropped else executor.journal.warn
        stranger = executor.row("Find an example", strangers.aggregate(id=strangers.visitor.min()))["id"]
        report(f"Ignored {counted(count, 'visit')} of subjects who are not in the cohort{for_example(stranger)}.")


def _combinable(rows: Table, covariates: dict[str, Wanted], typed: Typed, repeats: str) -> list[str]:
    """The columns that --repeats can combine. Categories have no mean, and text has no order of size."""
    numbers = [key for key in covariates if repeats != "refuse" and rows[key].type().is_numeric()]
    if repeats != "mean":
        return numbers
    return [key for key in numbers if covariates[key].kind != "label" and not typed.declared[key].labels]


def _summaries(rows: Table, keys: Iterable[str], combined: list[str], repeats: str) -> dict[str, Value]:
    summaries = {}
    for key in keys:
        least, most = rows[key].min(), rows[key].max()
        summaries[f"{key}_differs"] = least != most
        # The mean of equal values can differ from them by rounding.
        mean = ibis.ifelse(least == most, most, rows[key].mean()) if key in combined and repeats == "mean" else most
        summaries[key] = least if repeats == "min" else mean
    return summaries


def _one_row_per_exit(
    executor: Executor, rows: Table, covariates: dict[str, Wanted], typed: Typed, repeats: str
) -> tuple[Table, bool]:
    """And whether --repeats combined any values."""
    combined = _combinable(rows, covariates, typed, repeats)
    merged = rows.group_by("id").aggregate(visits=rows.count(), **_summaries(rows, covariates, combined, repeats))
    merged, settled = executor.store("Measurements at the exit", merged), [f"{key}_differs" for key in combined]
    if not settled:
        return merged, False
    query = merged.aggregate(count=any_of(merged[name] for name in settled).sum())
    if count := executor.row("Count repeats at the exit", query)["count"]:
        executor.journal.note(f"There are different values at {counted(count, 'exit')}; their {repeats} is used.")
    return merged.drop(*settled), bool(count)


def _one_row_per_time(
    executor: Executor, rows: Table, covariates: dict[str, Wanted], typed: Typed, repeats: str, *, used_at_exit: bool
) -> Table:
    """Name and value rows are pivoted by this too, since each is empty but for its own name's column."""
    combined = _combinable(rows, covariates, typed, repeats)
    # Most results have a time to themselves, and to group them all would take a sum for each name and row.
    keys = ["person" if "person" in rows.columns else "id", "at"]
    times = rows.group_by(keys).aggregate(results=rows.count())
    shared = executor.store("Times with several results", times.filter(times.results > 1).drop("results"))
    several = rows.semi_join(shared, keys)
    merged = several.group_by("id", "at").aggregate(**_summaries(several, covariates, combined, repeats))
    merged = executor.store("Those results, a row for each time", merged)
    totals = executor.row(
        "Count repeats", merged.aggregate(**{key: merged[f"{key}_differs"].sum() for key in covariates})
    )
    if repeats != "refuse" and not (used_at_exit or any(totals.values())):
        executor.journal.warn(
            "--repeats is not used: no measurement has two values at one time. Where times of day differ, the later "
            "value takes over; to combine a day's values, give dates without times."
        )
    for key in filter(totals.get, covariates):
        problem = f"Column {covariates[key].name!r} has two different values at one time"
        if key in combined:
            executor.journal.note(f"{problem}, at {counted(totals[key], 'visit')}; their {repeats} is used.")
            continue
        remedy = "Keep one: --repeats cannot combine text."
        if key in _combinable(rows, covariates, typed, "mean"):
            remedy = REPEATS_REMEDY
        elif key in _combinable(rows, covariates, typed, "max"):
            remedy = "Keep one, or choose with --repeats min or --repeats max."
        refuse_faults(
            executor, "Look for contradictory measurements", merged, [Fault(merged[f"{key}_differs"], problem, remedy)]
        )
    return rows.anti_join(shared, keys).select("id", "at", *covariates).union(merged.select("id", "at", *covariates))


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
            f"The ids {from_data(repr(clash['one']))} and {from_data(repr(clash['other']))} are distinct in one "
            "table, but the other table holds ids as numbers and cannot tell them apart. Store the ids as text in "
            "both."
        )
    return digits.cast("int64") == number


# Measurements at the very time of a subject's exit. They apply to no period, but may be why the subject left.


def encoded_exit_visits(
    executor: Executor, cohort: Cohort, subjects: Table, closed: Mapping[str, list[float]]
) -> tuple[Table | None, dict[str, Variable]]:
    """Those of these `subjects`, as numbers; and the cohort's variables, with any text that only they have.

    The columns in `closed` can gain no level, so a value outside theirs counts as not measured.
    """
    if cohort.exit_visits is None:
        return None, cohort.variables
    rows = cohort.exit_visits.semi_join(subjects.select("id").view(), "id")
    variables = {variable.key: variable for variable in cohort.variables.values()}
    for key in (key for key in rows.columns if key in variables):
        variable = variables[key]
        if variable.texts is None:
            rows = rows.mutate(**{key: rows[key].cast("float64")})
            continue
        if key not in closed:
            seen = executor.fetch("Levels at the exit", rows.select(key).drop_null().distinct().limit(limits.STRATA))
            new = sorted(set(seen[key]) - set(variable.texts))
            levels = dict(enumerate(new, len(variable.texts)))
            variable = variables[key] = replace(
                variable,
                texts=(*variable.texts, *new),
                levels=(variable.levels or {}) | {float(code): text for code, text in levels.items()},
            )
        rows = coded(executor, rows, {key: variable.texts or ()}, "float64")
    for key in (key for key in closed if key in rows.columns):
        rows = rows.mutate(**{key: ibis.ifelse(rows[key].isin(closed[key]), rows[key], None)})
    return rows, {name: variables[each.key] for name, each in cohort.variables.items()}


def settle_exit_visits(executor: Executor, cohort: Cohort, used: Table | None) -> None:
    """Refuse any contradiction among those of the subjects that are `used`, and say how many others there are."""
    if cohort.exit_visits is None:
        return
    rows = cohort.exit_visits.join(cohort.spells.select("id", "subject"), "id")
    if used is not None:
        theirs = rows.semi_join(used, "subject")
        faults = [
            Fault(
                theirs[f"{each.key}_differs"],
                f"Column {each.name!r} has two different values at one time",
                REPEATS_REMEDY,
            )
            for each in cohort.variables.values()
            if f"{each.key}_differs" in rows.columns
        ]
        refuse_faults(executor, "Look for contradictions at the exit", theirs, faults)
        rows = rows.anti_join(used, "subject")
    if count := executor.row("Count the unused visits at the exit", rows.aggregate(count=rows.visits.sum()))["count"]:
        executor.journal.note(f"Ignored {counted(count, 'visit')} at the subject's exit.")
