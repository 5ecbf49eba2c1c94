"""The variants, other outcomes and negative controls, beside the main analysis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from dr_engine.analysis_file import Job
from dr_engine.conventions.errors import listing, printable
from dr_engine.results.effects import MEASURES, Figures, effects_of
from dr_engine.results.readable import Section, labelled_section
from dr_engine.study_report.finished import Finished
from dr_engine.study_report.reproduction import value_text

MAIN, VARIANTS, OTHERS, CONTROLS = "Main analysis", "Variants", "Other outcomes and analyses", "Negative controls"
_ABREAST = 2
_MARK = " †"
_MARKED = "† has a serious warning."


@dataclass(frozen=True)
class Line:
    """One contrast of one analysis. Without `measures`, it has the `lack` that explains why."""

    block: str
    job: Job
    is_doubted: bool = False
    outcome: str = ""
    comparison: tuple[str, ...] = ()
    levels: str = ""
    measures: dict[str, Figures] = field(default_factory=dict)
    lack: str = ""

    @property
    def name(self) -> str:
        return (self.job.variant if self.block == VARIANTS else self.job.name) + _MARK * self.is_doubted


def lines_of(finished: Finished) -> list[Line]:
    """By block; and in each, an analysis and then its variants."""
    jobs, main = finished.file.jobs, finished.file.main
    order = [job.name for job in jobs]

    def block_of(job: Job) -> str:
        if job is main:
            return MAIN
        if job.negative_control:
            return CONTROLS
        outcomes = {finished.shown[each.name].names.event for each in (job, main) if each.name in finished.shown}
        return VARIANTS if job.base == main.name and len(outcomes) < 2 else OTHERS

    jobs = sorted(
        jobs,
        key=lambda job: ([MAIN, VARIANTS, OTHERS, CONTROLS].index(block_of(job)), order.index(job.base or job.name)),
    )
    return [line for job in jobs for line in _lines(finished, job, block_of(job))]


def _lines(finished: Finished, job: Job, block: str) -> Iterator[Line]:
    if not (result := finished.shown.get(job.name)):
        yield Line(block, job, lack="failed")
        return
    is_doubted, outcome = bool(result.serious), result.names.event
    level = f"{100 * job.options.level:g}% interval" * (job.options.level != finished.file.main.options.level)
    if not (effects := effects_of(result)):
        yield Line(block, job, is_doubted, outcome, lack="no single estimate")
    for each in effects:
        comparison = tuple(filter(None, [each.subgroup, each.what, each.when, level]))
        lack = "" if each.measures else "no answer"
        yield Line(block, job, is_doubted, outcome, comparison, each.levels, each.measures, lack)


def by_measures(lines: Sequence[Line]) -> Iterator[tuple[list[str], list[Line]]]:
    """Two measures fit across a page. Each pair comes with the lines that have either, and the first with the rest."""
    measures = [key for key in MEASURES if any(key in line.measures for line in lines)]
    for first in range(0, len(measures) or 1, _ABREAST):
        abreast = measures[first : first + _ABREAST]
        yield abreast, [line for line in lines if line.measures.keys() & abreast or (line.lack and not first)]


def shared_by(lines: Sequence[Line]) -> list[str]:
    """What all their comparisons have in common, such as the time."""
    known = [line.comparison for line in lines if not line.lack or line.comparison]
    return [each for each in next(iter(known), ()) if all(each in other for other in known)]


def _interval(finished: Finished) -> str:
    return f"{100 * finished.file.main.options.level:g}% intervals"


def footnote(lines: Sequence[Line]) -> str:
    return _MARKED * any(line.is_doubted for line in lines)


def summary_table(finished: Finished) -> Section:
    """For the terminal: only the measure that each answer gives."""
    lines = lines_of(finished)
    first = [next(iter(line.measures.items()), None) for line in lines]
    labels = {
        "Analysis": [
            line.job.name + " (control)" * line.job.negative_control + _MARK * line.is_doubted for line in lines
        ],
        "Comparison": [", ".join(line.comparison) for line in lines],
        "Measure": [MEASURES[each[0]].name if each else "" for each in first],
    }
    figures = {"Estimate": [each[1].text if each else line.lack for line, each in zip(lines, first, strict=True)]}
    section = labelled_section(f"The analyses side by side ({_interval(finished)})", labels, figures)
    return replace(section, footnote=footnote(lines))


def comparison_tables(finished: Finished, lines: Sequence[Line]) -> Iterator[Section]:
    """The negative controls have a table of their own."""
    for title, block in (
        ("The analyses side by side", [line for line in lines if line.block != CONTROLS]),
        ("The negative controls, which should show no effect", [line for line in lines if line.block == CONTROLS]),
    ):
        for measures, measured in by_measures(block) if block else ():
            shared = shared_by(measured)
            labels = {
                "Analysis": [line.name if line.block != VARIANTS else f"Variant: {line.name}" for line in measured],
                "Outcome": [line.outcome for line in measured],
                "Comparison": [", ".join(each for each in line.comparison if each not in shared) for line in measured],
            }
            figures = {"In each group": [line.levels for line in measured]}
            for key in measures:
                figures[MEASURES[key].name] = [x.measures[key].text if key in x.measures else x.lack for x in measured]
            figures |= {} if measures else {"Estimate": [line.lack for line in measured]}
            section = labelled_section(f"{title} ({listing([*shared, _interval(finished)])})", labels, figures)
            yield replace(section, footnote=footnote(measured))


def changes_table(jobs: Sequence[Job]) -> list[Section]:
    def in_words(job: Job) -> Iterator[str]:
        for change in job.changes:
            key, before, after = (
                ".".join(change.path),
                *(value_text(change.path, v) for v in (change.before, change.after)),
            )
            if change.after is None:
                yield f"without {key}, which was {before}"
            else:
                yield f"{key} = {after}" + ("" if change.before is None else f", in place of {before}")

    rows = [[printable(job.name), "\n".join(map(printable, in_words(job))) or "nothing"] for job in jobs if job.variant]
    return [Section("What each variant changes", ["Variant", "Change"], rows, 2)] if rows else []


def numbers_of(lines: Sequence[Line], measures: Sequence[str]) -> pd.DataFrame:
    rows = [
        (
            line.block,
            line.job.name,
            ", ".join(line.comparison),
            MEASURES[key].name,
            *(MEASURES[key].scale * number for number in (each.estimate, each.lower, each.upper)),
        )
        for line in lines
        for key, each in line.measures.items()
        if key in measures
    ]
    return pd.DataFrame(rows, columns=["block", "analysis", "comparison", "measure", "estimate", "lower", "upper"])
