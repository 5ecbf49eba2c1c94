"""--competing-risks and --hazard-ratio: their rows and curves, in whichever analysis."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dr_engine.conventions.journal import Journal
from dr_engine.inference.contrasts import Contrast, Grouped
from dr_engine.results.figures import Curves, Line
from dr_engine.results.findings import COMPETING
from dr_engine.results.reporter import Reporter
from dr_engine.sql.cohort.cohort import Cohort


def lacks_competing_events(journal: Journal, cohort: Cohort) -> bool:
    if lacks := not cohort.exit_types_with("competing"):
        journal.warn("--competing-risks is not used: every status is read as the event or as censored.")
    return lacks


def lacks_a_contrast(journal: Journal, groups: Sequence[str]) -> bool:
    if lacks := len(groups) < 2:
        journal.warn("--hazard-ratio is not used: there is only one group or strategy.")
    return lacks


def report_competing(reporter: Reporter, method: str, risks: Grouped, times: np.ndarray) -> None:
    reporter.by_group(method, "competing_risk", risks, times, "risk")
    reporter.contrasts(method, "competing_risk", risks, times, ratio=False)


def report_ratio(reporter: Reporter, method: str, g: int, log_ratio: Contrast, times: np.ndarray) -> None:
    """Group g's hazard ratio against the reference. One that is 0 or infinite is left empty."""
    ratio = np.exp(np.where(np.isfinite(log_ratio.value), log_ratio.value, np.nan))
    replicates = None if log_ratio.replicates is None else np.exp(log_ratio.replicates)
    variance, group = ratio**2 * log_ratio.variance, reporter.against_reference(g)
    reporter.add(method, "hazard_ratio", ratio, variance, replicates, scale="log", test=True, group=group, time=times)


def beside_competing(figure: Curves, competing: Sequence[Line]) -> Curves:
    """The main curves, and those of the competing events in dashes."""
    lines = [replace(line, variant="{event}") for line in figure.lines]
    lines += [replace(line, variant=COMPETING) for line in competing]
    return replace(
        figure, title=figure.title.replace("Risk of {outcome}", "Risks of {event} and {competing}"), lines=lines
    )
