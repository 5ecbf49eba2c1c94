"""Who enters, on which day, and how many are left after each step."""

from collections.abc import Mapping
from dataclasses import dataclass

import ibis
import pandas as pd
from ibis import Table, Value

from dr_engine.conventions.disclosure import count_text, released
from dr_engine.conventions.errors import DataError, counted
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.sql.cohort.measurements import stacked
from dr_engine.sql.formulas.expressions import Apply, Constant, Expression
from dr_engine.sql.registry.definition import BY_OBSERVATION, BY_TREATMENT, FOR_EVER, OBSERVED, Study
from dr_engine.sql.registry.evaluation import Evaluator
from dr_engine.sql.registry.timeline import History, on_days
from dr_engine.sql.registry.variables import Lookback

_WASHED = Apply("==", (Lookback("", function="unwashed"), Constant(0.0)))


@dataclass(frozen=True)
class Entrants:
    """`table` has each one's subject, `first_day` and `last_day` of follow-up.

    Of those who fail a step, so many are `undecided` for want of a value. --min-cell rounds these too.
    """

    table: Table
    attrition: pd.DataFrame
    undecided: Mapping[str, float]


def find_entrants(study: Study, history: History, periods: Table, evaluator: Evaluator) -> Entrants:
    """Each possible day gets a score: twice the number of steps that it passes, and one if the next is undecided."""
    executor, entry = history.executor, study.entry
    days, steps = _dated_steps(study, history, periods)
    days = days.select("subject", "day", "last_day", score=_score(list(steps.values()), 0))
    days = scored = executor.store("Possible days of entry", days)
    conditions: dict[str, Expression] = dict(evaluator.conditions)
    if entry.washout is not None and entry.enter != BY_TREATMENT:
        conditions = {"washout": _WASHED} | conditions
    if conditions:
        is_left = days.score == 2 * len(steps)
        left, lookbacks = days.filter(is_left), evaluator.lookbacks(list(conditions.values()))
        wanted = {f"holds{i}": each for i, each in enumerate(conditions.values())}
        rows = evaluator.added(on_days(history, left, lookbacks), lookbacks, wanted)
        rows = rows.select("subject", "day", score=_score([rows[key] != 0 for key in wanted], len(steps)))
        rows = rows.join(left.drop("score").view(), ["subject", "day"])
        scored = executor.store("Days of entry, under the conditions", stacked([days.filter(~is_left), rows]))
    names = [*steps, *conditions]
    attrition, undecided = _attrition(history, scored, names)
    kept = scored.filter(scored.score == 2 * len(names))
    # A later day of entry never has an earlier last day.
    first = kept.group_by("subject").aggregate(first_day=kept.day.min(), last_day=kept.last_day.min())
    return Entrants(executor.store("Who enters, and when", first), attrition, undecided)


def warn_of_a_blind_washout(journal: Journal, study: Study) -> None:
    washout, seen = study.entry.washout, study.entry.observed_before
    if washout and seen < (1 if washout == FOR_EVER else washout):
        days = 365 if washout == FOR_EVER else washout
        remedy = "Give" if OBSERVED in study.tables else "Add the table observed, and give"
        journal.warn(
            f"[cohort] The washout has {f'only {seen} days of' if seen else 'no'} observation behind it, so earlier "
            f"users who have just joined pass for new ones. {remedy} observed_before = {days}.",
            SERIOUS,
        )


def _score(tests: list[Value], earlier: int) -> Value:
    passed = [test.cast("int32") for test in tests]  # Spark cannot parse x IS NOT NULL IS NULL
    failures = [(each.fill_null(0) == 0, 2 * i + each.isnull().cast("int32")) for i, each in enumerate(passed, earlier)]
    return ibis.cases(*failures, else_=2 * (earlier + len(tests))).cast("int32")


def _possible_days(study: Study, history: History, periods: Table) -> Table:
    entry = study.entry
    if entry.enter == BY_TREATMENT:
        assert history.episodes is not None
        return history.episodes.starts
    if entry.enter == BY_OBSERVATION:
        days = periods.mutate(day=ibis.greatest(periods.began + entry.observed_before, entry.first).cast("int32"))
        return days.filter(days.day <= days.ended).select("subject", "day")
    rows = history.records[entry.enter]
    return rows.select("subject", day=(rows.day + entry.delay).cast("int32")).distinct()


def _dated_steps(study: Study, history: History, periods: Table) -> tuple[Table, Mapping[str, Value]]:
    """The days that pass `entry`, with their `last_day`, and the tests of the steps that need no lookback."""
    entry, days = study.entry, _possible_days(study, history, periods)
    first, last = (
        default if day is None else day for day, default in ((entry.first, -FOR_EVER), (entry.last, FOR_EVER))
    )
    days = days.filter(days.day.between(first, last))
    periods = periods.rename(observed="subject").view()
    inside = [
        days.subject == periods.observed,
        days.day >= periods.began + entry.observed_before,
        days.day <= periods.ended,
    ]
    days = days.left_join(periods, inside)
    ends = [
        history.records[name].select("subject", "day") for name in entry.exits if study.records[name].ends_follow_up
    ]
    if ends:
        deaths = stacked(ends)
        deaths = deaths.group_by(dead="subject").aggregate(died=deaths.day.min())
        days = days.left_join(deaths, days.subject == deaths.dead)
    died = days.died.fill_null(FOR_EVER) if ends else ibis.literal(FOR_EVER)
    close = FOR_EVER if entry.close is None else entry.close
    days = days.mutate(last_day=ibis.least(days.ended, died, close).cast("int32"), is_alive=days.day <= died)
    steps = {"entry": days.day.notnull(), "observed": days.ended.notnull(), "alive": days.is_alive}
    if entry.enter == BY_TREATMENT:
        steps |= {"washout": days.is_washed, "one treatment": days.levels == 1}
    return days, steps


def _attrition(history: History, scored: Table, steps: list[str]) -> tuple[pd.DataFrame, dict[str, float]]:
    executor = history.executor
    best = scored.group_by("subject").aggregate(score=scored.score.max())
    by_score = executor.fetch("Count those who are left", best.group_by("score").aggregate(people=best.count()))
    left = [
        history.people.size,
        *(int(by_score.people[by_score.score >= 2 * (i + 1)].sum()) for i in range(len(steps))),
    ]
    undecided = {step: n for i, step in enumerate(steps) if (n := by_score.people[by_score.score == 2 * i + 1].sum())}
    for step, count in undecided.items():
        executor.journal.warn(
            f"[cohort.require] {step}: a missing value leaves it undecided for {counted(count, 'subject')}, "
            "who cannot enter. To let them, say what it is then, with fill()."
        )
    names = ["people", *steps]
    if not left[-1]:
        shown = "; ".join(f"{name} {count_text(count)}" for name, count in zip(names, left, strict=True))
        raise DataError(
            f"Nobody is left after the step {names[left.index(0)]!r}. Check that step, and the records that it uses. "
            f"The attrition is: {shown}.{''.join(f' Earlier warning: {each}' for each in executor.journal.warnings)}"
        )
    attrition = pd.DataFrame({"step": names, "people": pd.array(list(map(released, left)), "Int64")})
    return attrition, {step: released(count) for step, count in undecided.items()}
