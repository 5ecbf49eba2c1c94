"""What the report says, section by section."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from dr_engine.conventions.errors import listing, plural, printable
from dr_engine.results import figures
from dr_engine.results.figures import Figure, Surface
from dr_engine.results.measure_tables import follow_up_sections
from dr_engine.results.plots import render, saved
from dr_engine.results.presentation import Presentation
from dr_engine.results.readable import Section, as_section
from dr_engine.results.report import methods_text
from dr_engine.results.table_one_layout import missing_sections, weighted_sections
from dr_engine.study_report import checklist, comparison, reproduction, target_trial_table
from dr_engine.study_report.definitions import code_list_tables, either
from dr_engine.study_report.drawing import flow_diagram, forest_plot
from dr_engine.study_report.finished import Finished
from dr_engine.study_report.flow import flow_of, what_is_counted
from dr_engine.study_report.page import Page, Part
from dr_engine.version import __version__

_FOREST_ROWS = 20
_MISSING = {
    "refuse": "Nobody in the cohort lacks a value that the analysis needs, since that would have stopped it.",
    "drop": "Subjects with a missing value in a column that the analysis uses were left out.",
    "rows": "Rows with a missing value in a column that the analysis uses were left out.",
    "indicator": "A covariate with missing values had an indicator of that in the models.",
}
_NO_MAIN = "The main analysis failed, so there is nothing to show here."


def page_of(finished: Finished) -> Page:
    contents, main = _Contents(finished), finished.main
    parts = [
        contents.answer(Part("1", "The main answer")),
        contents.protocol(Part("2", "The protocol")),
        contents.flow(Part("3", "Who was studied")),
        contents.groups(Part("4", "Table 1, events and curves")),
        contents.comparison(Part("5", "Variants, other outcomes and controls")),
        contents.methods(Part("6", "Methods, and how to reproduce them")),
    ]
    appendices = [
        contents.code_lists(Part("A", "Code lists")),
        contents.details(Part("B", "The main analysis in full")),
        contents.others(Part("C", "The other analyses")),
    ]
    parts += [contents.checklist(Part("7", "The TARGET checklist")), *(each for each in appendices if each.blocks)]
    source = f"dr-engine {__version__} · {finished.file.path.name}"
    return Page(main.title if main else finished.file.main.name, source, parts)


def _plot(part: Part, figure: Figure) -> list[str]:
    """Its title becomes the caption, as journals have it."""
    untitled: Any = replace(figure, title="")
    return part.figure(figure.title, render([untitled], "svg"), figures.numbers_of(figure))


def _follow_up(result: Presentation) -> list[Section]:
    sections = follow_up_sections(result.findings.diagnostics, result.names, result.small, years=True)
    return [replace(each, footnote=what_is_counted(result)) for each in sections]


class _Contents:
    """Each method fills a section, and notes the `places` that the checklist points to."""

    def __init__(self, finished: Finished) -> None:
        self.finished, self.job, self.main = finished, finished.file.main, finished.main
        self.undecided = finished.cohort.undecided if finished.cohort else {}
        self.places: dict[str, list[str]] = {}

    def answer(self, part: Part) -> Part:
        main, failures = self.main, self.finished.failures
        if main:
            part.say(main.question)
            part.say(main.answer, kind="answer")
            part.say(*main.serious, kind="serious")
            part.say("" if main.findings.comparison.causal else target_trial_table.caveat(main))
            self.places |= {"answer": [part.name], "warnings": [part.name], "estimates": part.tables(main.headline())}
        else:
            part.say(
                f"The main analysis, {self.job.name!r}, failed. {self.finished.why_failed(self.job.name)}",
                kind="serious",
            )
        advice = [*main.advice] if main else []
        if others := [repr(name) for name in failures if name != self.job.name]:
            advice.append(f"There is no result for {either(others)}. Appendix C has the reason.")
        if advice:
            part.say("Other warnings", kind="heading")
            part.say(*advice, kind="warnings")
        return part

    def protocol(self, part: Part) -> Part:
        if self.main:
            self.places["protocol"] = part.tables([target_trial_table.protocol_table(self.job, self.main)], prose=True)
        else:
            part.say(_NO_MAIN)
        if self.job.study:
            table = target_trial_table.variables_table(self.job.study, self.finished.file.document, self.main)
            self.places["variables"] = part.tables(table, prose=True)
        else:
            part.say("The variables are columns of the data, which was made elsewhere. The authors must define them.")
        return part

    def flow(self, part: Part) -> Part:
        if not self.main:
            part.say(_NO_MAIN)
            return part
        flow = flow_of(self.job, self.main, self.undecided)
        svg = saved(partial(flow_diagram, flow), "svg")
        self.places["flow"] = part.figure("The flow of people", svg, flow.numbers, flow.legend)
        return part

    def groups(self, part: Part) -> Part:
        if not (main := self.main):
            part.say(_NO_MAIN)
            return part
        findings, names = main.findings, main.names
        described = findings.diagnostics.get("description", pd.DataFrame())
        if len(described):
            self.places["baseline"] = part.tables([*main.table_one, *weighted_sections(described, names)])
            part.say(*(note for note in main.notes if "Table 1" in note))
        else:
            part.say("There is no Table 1. For one, name its columns in the main analysis's option describe.")
        self._missing_values(part, main, described)
        part.say("Events and curves", kind="heading")
        self.places["follow_up"] = part.tables(_follow_up(main))
        self.places["curves"] = [name for key in _main_figures(main) for name in _plot(part, findings.figures[key])]
        return part

    def _missing_values(self, part: Part, main: Presentation, described: pd.DataFrame) -> None:
        options, tables = (
            self.job.options,
            missing_sections(described, main.names, main.small) if len(described) else [],
        )
        sentences = [_MISSING[options.missing]]
        if self.undecided:
            criteria = either([f'"{name}"' for name in self.undecided])
            sentences.insert(0, f"A missing value kept some people from meeting {criteria}; section 3 counts them.")
        if getattr(options, "imputation", None):
            sentences.insert(0, "The data came as imputed data sets, which were pooled.")
        if options.has_visits:
            sentences.append("A value that changes over time holds until it is next recorded.")
        if len(described) and not tables:
            sentences.append("Nobody in Table 1 lacks any of its values.")
        if (dropped := main.findings.diagnostics.get("dropped")) is not None:
            tables.append(as_section("Left out for missing values", main.names.labelled(dropped)))
        part.say("Missing values", kind="heading")
        part.say(" ".join(sentences))
        self.places["missing"] = part.tables(tables) or [part.name]

    def comparison(self, part: Part) -> Part:
        finished = self.finished
        if len(finished.outcomes) == 1:
            part.say("The file has one analysis, and no variant or negative control.")
            return part
        lines = comparison.lines_of(finished)
        figures = _forests(part, lines, self.job.options.level)
        self.places["comparison"] = figures + part.tables(comparison.comparison_tables(finished, lines))
        self.places["changes"] = part.tables(comparison.changes_table(finished.file.jobs), prose=True)
        if not any(job.negative_control for job in finished.file.jobs):
            part.say("The file has no negative control.")
        return part

    def methods(self, part: Part) -> Part:
        finished = self.finished
        if main := self.main:
            part.say(methods_text(main), " ".join(self._of_the_others()))
            part.say(*sorted(set(main.findings.citations)), kind="notes")
            self.places["methods"] = [part.name]
        part.say("To reproduce", kind="heading")
        part.say(f"This command made the report with {reproduction.versions()}.")
        part.say(finished.command, kind="code")
        self.places["sources"] = part.tables([reproduction.sources_table(finished.rows, self.job.options.min_cell)])
        part.say(f"This is {finished.file.path.name}, without its comments, and with any password starred out.")
        part.say(
            *(line or " " for line in reproduction.file_text(finished.file.document).split("\n")[:-1]), kind="code"
        )
        self.places["file"] = [part.name]
        return part

    def _of_the_others(self) -> Iterator[str]:
        jobs = [job for job in self.finished.file.jobs if job is not self.job and job.name in self.finished.shown]
        if variants := [job.variant for job in jobs if job.base == self.job.name and not job.negative_control]:
            yield f"The analysis was repeated under {plural(len(variants), 'other choice')}: {'; '.join(variants)}."
        if others := [job.name for job in jobs if job.base != self.job.name and not job.negative_control]:
            yield f"Further analyses were: {'; '.join(others)}."
        if controls := [job.name for job in jobs if job.negative_control]:
            yield f"No effect was expected in the negative control{'s' * (len(controls) > 1)}: {'; '.join(controls)}."
        if failures := self.finished.failures:
            yield f"These were tried, and gave no result: {'; '.join(failures)}."
        if fewest := self.job.options.min_cell:
            yield f"For disclosure control, estimates were rounded, and so were counts, to multiples of {fewest}."

    def checklist(self, part: Part) -> Part:
        part.say("The TARGET statement lists what a report of an emulated trial should hold. Read each item there.")
        if not (is_a_trial := target_trial_table.emulates_a_trial(self.job)):
            part.say("The main analysis sets no treatment, so items 6 and 7 apply only if you state a trial yourself.")
        part.say(checklist.CITATION, kind="notes")
        part.tables([checklist.checklist_table(self.places, is_a_trial=is_a_trial)], prose=True)
        return part

    def code_lists(self, part: Part) -> Part:
        if (study := self.job.study) and (cohort := self.finished.cohort) and cohort.tallies:
            definitions, *codes = code_list_tables(study, cohort.tallies, self.job.options.min_cell)
            part.tables([definitions], prose=True)
            part.tables(codes)
            self.places["codes"] = [part.name]
        return part

    def details(self, part: Part) -> Part:
        if not (main := self.main):
            return part
        part.say(*filter(None, [main.caveat]), *main.notes, kind="notes")
        facts = [list(map(printable, pair)) for pair in (*main.cohort, *main.facts)]
        part.tables([Section("How the data was read and modelled", ["Item", "Value"], facts, 2)], prose=True)
        part.tables([*main.selection, *main.methods(), *main.estimates])
        for name, figure in main.findings.figures.items():
            if name not in _main_figures(main):
                _plot(part, figure)
        part.tables(main.diagnostics)
        return part

    def others(self, part: Part) -> Part:
        finished, known = self.finished, set(self.main.notes if self.main else ())
        for job in (job for job in finished.file.jobs if job is not self.job):
            part.say(job.name + " (a negative control)" * job.negative_control, kind="heading")
            if not (result := finished.shown.get(job.name)):
                part.say(f"It failed. {finished.why_failed(job.name)}", kind="serious")
                continue
            part.say(result.answer)
            part.say(*result.serious, kind="serious")
            part.say(*result.advice, kind="warnings")
            part.say(*(note for note in result.notes if note not in known), kind="notes")
            sections = [*result.headline()[:1], *_follow_up(result)]
            part.tables(replace(each, title=f"{printable(job.name)}: {each.title}") for each in sections)
        return part


def _main_figures(result: Presentation) -> list[str]:
    """The answer's plot, the curves if it is another, and any sensitivity analysis."""
    figures = result.findings.figures
    wanted = [result.findings.main_figure, "risk", "survival", *(k for k in figures if isinstance(figures[k], Surface))]
    return [name for name in dict.fromkeys(wanted) if name in figures]


def _forests(part: Part, lines: list[comparison.Line], level: float) -> list[str]:
    """Each fits a page."""
    names: list[str] = []
    for measures, measured in comparison.by_measures(lines):
        most = _FOREST_ROWS // (2 if any(len(", ".join(line.comparison)) > 60 for line in measured) else 1)
        for start in range(0, len(measured) if measures else 0, most):
            title = "The analyses side by side" + ", continued" * bool(names)
            names += _forest(part, title, measured[start : start + most], measures, level)
    return names


def _forest(part: Part, title: str, lines: list[comparison.Line], measures: list[str], level: float) -> list[str]:
    shared = comparison.shared_by(lines)
    legend = [f"All are for {listing(shared)}."] if shared else []
    legend.append(f"Lines are {100 * level:g}% intervals, and any dashed line is the main estimate.")
    legend += ["The negative controls, shaded, should show no effect."] * any(
        x.block == comparison.CONTROLS for x in lines
    )
    legend.append(comparison.footnote(lines))
    svg = saved(partial(forest_plot, lines, measures), "svg")
    return part.figure(title, svg, comparison.numbers_of(lines, measures), " ".join(legend).strip())
