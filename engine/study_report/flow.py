"""The flow of people: from the registry, through each criterion, to each group and its reasons for leaving."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import pandas as pd

from dr_engine.analysis_file import Job
from dr_engine.results.presentation import Presentation
from dr_engine.results.readable import shown_count
from dr_engine.sql.registry.definition import Study
from dr_engine.study_report.definitions import criteria

_OF_CRITERION = "Of those, excluded by "
_LEFT_OUT = {
    "Excluded by --where": "did not meet the analysis's conditions",
    "Dropped for missing values": "had a missing value",
    "Left out by --min-cell": "in a group too small to show",
}


@dataclass(frozen=True)
class Box:
    """`lines` are (words, count), as the count is to be shown."""

    title: str
    count: str
    lines: list[tuple[str, str]] = field(default_factory=list)


@dataclass(frozen=True)
class Flow:
    """Each of the `stages` but the first comes with those who were left out on the way to it, if any were."""

    stages: list[tuple[Box | None, Box]]
    groups: list[Box]
    legend: str

    @property
    def numbers(self) -> pd.DataFrame:
        boxes = [*(box for pair in self.stages for box in pair if box), *self.groups]
        rows = [(box.title, *line) for box in boxes for line in [("", box.count), *box.lines]]
        return pd.DataFrame([(*row[:2], row[2].replace(",", "")) for row in rows], columns=["box", "line", "count"])


@dataclass
class _Trunk:
    """Under --min-cell, those who leave are the difference of two rounded counts, which tells nothing new."""

    small: str
    stages: list[tuple[Box | None, Box]] = field(default_factory=list)
    last: float = math.nan

    def shown(self, count: float) -> str:
        return shown_count(count, self.small)

    def between(self, before: float, after: float) -> str:
        gone = before - after
        return "[withheld]" if pd.isna(gone) else self.small if self.small and not gone else f"{gone:,.0f}"

    def add(self, title: str, count: float, reasons: list[tuple[str, str]] | None = None) -> None:
        left_out = Box("Excluded", self.between(self.last, count), reasons) if reasons else None
        self.stages.append((left_out, Box(title, self.shown(count))))
        self.last = count


def flow_of(job: Job, result: Presentation, undecided: Mapping[str, float]) -> Flow:
    """`undecided` are those whom a missing value kept from meeting each of a study's criteria."""
    trunk, counts = _Trunk(result.small), dict(result.findings.flow)
    if job.study:
        _enter(trunk, job.study, result.findings.diagnostics["attrition"], undecided)
    else:
        trunk.add("Subjects in the data", counts.get("Subjects read", counts["Subjects analysed"]))
    if reasons := [(words, trunk.shown(count)) for words, count in _left_out(counts)]:
        trunk.add("Analysed", counts["Subjects analysed"], reasons)
    if (subgroups := result.findings.diagnostics.get("subgroups")) is not None:
        counts = _summed(subgroups, "stage", "count").to_dict()
        if any(" there are no estimates" in each for each in result.advice):
            reasons = [("in a subgroup with no estimates", trunk.between(trunk.last, counts["Subjects analysed"]))]
            trunk.add("In the other subgroups", counts["Subjects analysed"], reasons)
    _narrow(trunk, result, counts)
    _follow(trunk, job, result)
    return Flow(trunk.stages, list(_groups(job, result, trunk)), _legend(job, result))


def _summed(table: pd.DataFrame, key: str, column: str) -> pd.Series:
    """Over any subgroups. Under --min-cell, a count that is too small to show adds nothing."""
    return table[column].astype(float).groupby(table[key], sort=False).agg(lambda part: part.sum(min_count=1))


def _enter(trunk: _Trunk, study: Study, attrition: pd.DataFrame, undecided: Mapping[str, float]) -> None:
    left, words, reasons = list(attrition.itertuples()), criteria(study), []
    trunk.add("People in the registry", left[0].people)
    for before, after in pairwise(left):
        if after.step in words:
            reasons.append((words[after.step].fail, trunk.between(before.people, after.people)))
        if after.step in undecided:
            lacking = trunk.shown(undecided[after.step])
            reasons[-1] = f"{reasons[-1][0]} ({lacking} for a missing value)", reasons[-1][1]
    trunk.add("Entered the cohort", left[-1].people, reasons)


def _narrow(trunk: _Trunk, result: Presentation, counts: Mapping[str, float]) -> None:
    """The steps that an analysis takes by itself, in each subgroup."""
    if "Counted by their frequencies" in counts:
        trunk.add("People, by their frequencies", counts["Counted by their frequencies"])
    if "Left after trimming" in counts:
        reasons = [("had an extreme propensity", trunk.shown(counts["Left out by --trim"]))]
        trunk.add("Left after trimming", counts["Left after trimming"], reasons)
    if "Eligible" in counts:
        table = result.findings.diagnostics.get("eligibility")
        trunk.add("Eligible", counts["Eligible"], _not_eligible(trunk, table, counts))
    if "Person-trials" in counts:
        trunk.add("Person-trials", counts["Person-trials"])


def _follow(trunk: _Trunk, job: Job, result: Presentation) -> None:
    """A curve's table of events leaves out those who are at risk at no time that it covers."""
    table = result.findings.diagnostics.get("follow_up")
    if table is None or "followed" not in table or job.analysis not in ("curve", "cox"):
        return
    followed, start = table.followed.astype(float).sum(), getattr(job.options, "from_time", None)
    ways = [] if start is None else [f"left by {result.names.time(start)}"]
    if job.options.start and table.time.notna().any():
        ways.append(f"entered after {result.names.time(table.time.max())}")
    if getattr(job.options, "weights", None) and followed > trunk.last:
        trunk.add("People followed, by their weights", followed)
    elif ways and followed < trunk.last:
        trunk.add("Followed", followed, [(", or ".join(ways), trunk.between(trunk.last, followed))])


def _left_out(counts: Mapping[str, float]) -> Iterator[tuple[str, float]]:
    named = {stage.removeprefix(_OF_CRITERION): n for stage, n in counts.items() if stage.startswith(_OF_CRITERION)}
    yield from ((f'did not meet "{name}"', count) for name, count in named.items())
    for stage, words in _LEFT_OUT.items():
        if stage in counts and not (named and stage.endswith("--where")):
            yield words, counts[stage]


def _not_eligible(trunk: _Trunk, table: pd.DataFrame | None, counts: Mapping[str, float]) -> list[tuple[str, str]]:
    if table is None:
        return [("not at risk at any time zero", trunk.shown(counts["Not eligible"]))]
    after = _summed(table, "step", "subjects")
    left = [trunk.last, *after]
    words = ["not at risk at any time zero", *(f'did not meet "{step}"' for step in after.index[1:])]
    reasons = [(each, trunk.between(*pair)) for each, pair in zip(words, pairwise(left), strict=True)]
    return reasons[1:] if left[0] == left[1] else reasons


def _groups(job: Job, result: Presentation, trunk: _Trunk) -> Iterator[Box]:
    """With subgroups, their sums."""
    names, findings = result.names, result.findings
    if (table := findings.diagnostics.get("follow_up")) is None:
        return
    competing = [each.code for each in findings.exit_types if each.role == "competing"]
    until = names.time(table.time.iloc[0]) if table.time.nunique() == 1 else "the end"
    ways = {
        "events": f"had the event ({names.event})".removesuffix(" (the event)"),
        **({"competing": f"had a competing event ({names.status(competing)})"} if competing else {}),
        "deviated": "left the strategy",
        "censored": "were censored",
        **({"completed": f"were followed to {until}"} if table.time.notna().any() else {}),
    }
    for group, rows in table.groupby("group", sort=False):

        def total(column: str, rows: pd.DataFrame = rows) -> str:
            if len(rows) > 1 and rows[column].isna().any():
                return "[withheld]"
            return trunk.shown(rows[column].sum(skipna=False))

        title = (names.term(group) if findings.terms else names.group(group)) or "Everyone"
        lines = [(words, total(column)) for column, words in ways.items() if column in table]
        yield Box(
            f"Strategy {title}" if job.analysis == "emulate" else title,
            total("followed") if "followed" in table else "",
            lines,
        )


def what_is_counted(result: Presentation) -> str:
    """Where a group's events are not simply those of its people."""
    table = result.findings.diagnostics.get("follow_up")
    if getattr(result.names.options, "trials", None):
        return "The groups count person-trials, so a person, and an event, counts once in each trial."
    if result.analysis == "landmark":
        return "People are counted by their starting state alone, though the estimates can use all who reach a state."
    if result.findings.terms and table is not None and len(table) > 1:
        return "The groups are the levels of the model's first term. An exit counts under the level at that time."
    return ""


def _legend(job: Job, result: Presentation) -> str:
    sentences = []
    if job.study:
        sentences.append("A person is counted under the first criterion that leaves them no day of entry.")
    if job.analysis == "emulate":
        sentences.append(
            "Everyone is cloned into every strategy. A strategy's box has the clones who follow it in the first "
            "period, so one person can be in several boxes, or in none."
        )
    sentences += filter(None, [what_is_counted(result)])
    if fewest := job.options.min_cell:
        sentences.append(
            f"Counts are rounded to multiples of {fewest}, and those excluded are differences of rounded counts, so "
            "they need not add up."
        )
    return " ".join(sentences)
