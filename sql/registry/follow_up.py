"""The entrants' exits, their variables at entry, and those that change."""

import re
from collections.abc import Mapping, Sequence

import ibis
from ibis import Table

from dr_engine.conventions.errors import DataError, counted
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.sql.cohort.measurements import stacked
from dr_engine.sql.formulas.dialects import any_of
from dr_engine.sql.formulas.expressions import Expression, columns_in
from dr_engine.sql.registry.definition import RecordDefinition, Study
from dr_engine.sql.registry.evaluation import Evaluator
from dr_engine.sql.registry.timeline import History, at_each_change, on_days
from dr_engine.sql.registry.variables import TREATMENT, Named
from dr_engine.sql.sources.source import folded


def exit_days(study: Study, history: History, entrants: Table) -> Table | None:
    """subject, and as `exit{i}` the day of each exit's first record in follow-up."""
    if not (names := study.entry.exits):
        return None
    executor = history.executor
    rows = stacked(
        [
            history.records[name].select("subject", "day", which=ibis.literal(i).cast("int32"))
            for i, name in enumerate(names)
        ]
    )
    rows = rows.join(entrants, "subject")
    is_followed, columns = rows.day.between(rows.first_day, rows.last_day), {}
    for i in range(len(names)):
        columns[f"exit{i}"] = rows.day.min(where=(rows.which == i) & is_followed)
        columns[f"before{i}"] = ((rows.which == i) & (rows.day < rows.first_day)).any()
    exits = executor.store("First exits", rows.group_by("subject").aggregate(**columns))
    earlier = {f"before{i}": exits.count(where=exits[f"before{i}"]) for i in range(len(names))}
    for name, count in zip(
        names, executor.row("Count earlier exits", exits.aggregate(**earlier)).values(), strict=True
    ):
        if count:
            executor.journal.note(
                f"There is a record of {name} before entry for {counted(count, 'subject')}. To study first events, "
                f'require "!any({name})".'
            )
    return exits.drop(*earlier)


def baseline_values(history: History, entrants: Table, evaluator: Evaluator) -> Table:
    """subject, and each baseline variable under its key."""
    wanted = {evaluator.keys[name]: Named(name) for name in evaluator.variables.baseline}
    if not wanted:
        return entrants.select("subject")
    lookbacks = evaluator.lookbacks(list(wanted.values()))
    rows = on_days(history, entrants.select("subject", day="first_day"), lookbacks)
    return history.executor.store(
        "Baseline values", _stored_form(evaluator, evaluator.added(rows, lookbacks, wanted), wanted, ["subject"])
    )


def followed(study: Study, evaluator: Evaluator) -> dict[str, tuple[str, Expression]]:
    """The treatment and the varying variables: by name, the key of each, and its expression."""
    treatment: dict[str, tuple[str, Expression]] = (
        {study.treatment.name: ("treatment", TREATMENT)} if study.treatment else {}
    )
    return treatment | {name: (evaluator.keys[name], Named(name)) for name in study.variables.varying}


def changes(study: Study, history: History, entrants: Table, baseline: Table, evaluator: Evaluator) -> Table:
    """subject, day, and the `followed` columns at entry, which `is_first` marks, and wherever any of them changes."""
    executor, variables = history.executor, study.variables
    names = followed(study, evaluator)
    wanted, known = dict(names.values()), list(variables.baseline)
    lookbacks = evaluator.lookbacks(list(wanted.values()), known)
    rows = at_each_change(history, entrants, lookbacks)
    fixed = [
        each.name for each in columns_in(*variables.varying.values()) if isinstance(each, Named) and each.name in known
    ]
    if fixed:
        rows = rows.join(baseline.select("subject", *(evaluator.keys[name] for name in fixed)).view(), "subject")
    rows = _stored_form(evaluator, evaluator.added(rows, lookbacks, wanted, known), wanted, ["subject", "day"])
    in_order = ibis.window(group_by="subject", order_by="day")
    rows = rows.mutate(
        is_first=rows.day.lag().over(in_order).isnull(),
        **{f"{key}_before": rows[key].lag().over(in_order) for key in wanted},
    )
    vanished = ibis.cases(*((rows[key].isnull() & rows[f"{key}_before"].notnull(), i) for i, key in enumerate(wanted)))
    differs = any_of(~rows[key].identical_to(rows[f"{key}_before"]) for key in wanted)
    rows = rows.filter(rows.is_first | differs).select("subject", "day", "is_first", *wanted, vanished=vanished)
    rows = executor.store("Changes during follow-up", rows)
    lost = rows.filter(rows.vanished.notnull())
    query = lost.group_by("vanished").aggregate(subjects=lost.subject.nunique()).order_by("vanished").limit(1)
    if turning_missing := executor.row("Look for values that turn missing", query):
        raise DataError(
            f"[varying] {list(names)[turning_missing['vanished']]} turns missing for "
            f"{counted(turning_missing['subjects'], 'subject')}, and an empty visit would keep the old value. Say "
            "what it is then, with fill()."
        )
    return rows.drop("vanished")


def _stored_form(evaluator: Evaluator, rows: Table, wanted: Mapping[str, Expression], kept: Sequence[str]) -> Table:
    return rows.select(
        *kept,
        **{key: rows[key].cast("int32") if evaluator.is_whole(each) else rows[key] for key, each in wanted.items()},
    )


# Whether the dead stop being followed. If they do not, they pass for alive, and every risk is wrong.

_OF_DEATH = re.compile(r"death|died|deceased|(?<![a-z])(dead|dod|mortality)(?![a-z])")


def warn_of_unended_lives(journal: Journal, study: Study) -> None:
    """A record is taken for a death by its name, its table's, or that of its date."""
    exits = [study.records[name] for name in study.entry.exits]
    deaths = [each for each in study.records.values() if each.says_it_ends or _is_a_death(each)]
    final = [each for each in deaths if each in exits and each.ends_follow_up and not _is_narrowed(each)]
    if final or not deaths or any(each.says_it_ends is not None for each in deaths):
        return
    record = min(deaths, key=lambda each: (_is_narrowed(each), each not in exits))
    ends = "" if record.of_people else ", and give it ends_follow_up = true"
    if _is_narrowed(record):
        problem = "has only some of the deaths, so those who die of other causes pass for alive"
        remedy = f"Add a record of every death to the exits{ends}."
    elif record in exits:
        problem = "looks like death, but does not end follow-up, so the dead can enter, and pass for alive"
        remedy = "Give it ends_follow_up = true."
    else:
        problem = "looks like death, but is not an exit, so the dead can enter, and pass for alive"
        remedy = f"Add it to the exits{ends}."
    journal.warn(
        f"[records] {record.name} {problem}. {remedy} If follow-up should go on after it, give it ends_follow_up = "
        "false instead.",
        SERIOUS,
    )


def _is_a_death(record: RecordDefinition) -> bool:
    return bool(_OF_DEATH.search(folded(f"{record.name} {record.table} {record.date}")))


def _is_narrowed(record: RecordDefinition) -> bool:
    return record.has_codes or bool(record.concepts or record.where)
