"""Applying each rule, and saying what it has withheld."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import BEHIND, WITHHELD, min_cell, released
from dr_engine.conventions.errors import listing
from dr_engine.conventions.journal import Journal
from dr_engine.results.disclosure.event_spacing import Spacing
from dr_engine.results.disclosure.protected_figures import protected_figure
from dr_engine.results.disclosure.protected_tables import COUNT_COLUMNS, protected_diagnostic, protected_table
from dr_engine.results.figures import Forest
from dr_engine.results.findings import COUNTS, Findings, Rows


def protected(journal: Journal, findings: Findings, at: Sequence[float]) -> Findings:
    """`at` are the times that the user asked for."""
    spacing = Spacing(findings, at, min_cell())
    rows = protected_table(findings.rows.frame(), findings, spacing)
    shown = protected_table(findings.shown.frame(), findings, spacing) if findings.shown else None
    _report_gaps(journal, findings, rows if shown is None else shown, at)
    _report_thin(journal, findings, rows)
    diagnostics = {
        name: protected_diagnostic(name, each, findings.behind)
        for name, each in findings.diagnostics.items()
        if name in COUNT_COLUMNS
    }
    figures = {
        name: protected_figure(figure, findings, spacing, rows, diagnostics.get("balance"))
        if findings.behind.get(name, np.inf) >= min_cell() or isinstance(figure, Forest)
        else None
        for name, figure in findings.figures.items()
    }
    gone = [f"the table {name}" for name in findings.diagnostics if name not in diagnostics]
    gone += [f"the plot {name}" for name, figure in figures.items() if not figure and WITHHELD not in name]
    gone += [] if findings.counts_people else ["the weighted numbers at risk and of events"]
    if gone:
        journal.note(f"--min-cell withholds {listing(gone)}.")
    return replace(
        with_released_counts(findings),
        rows=Rows(rows.reset_index(drop=True)),
        shown=None if shown is None else Rows(shown.reset_index(drop=True)),
        diagnostics={name: table.reset_index(drop=True) for name, table in diagnostics.items()},
        figures={name: figure for name, figure in figures.items() if figure and WITHHELD not in name},
        weights=None,
        replicates=(),
        behind={},
    )


def _report_thin(journal: Journal, findings: Findings, after: pd.DataFrame) -> None:
    """Of the terms, tests and rows of diagnostics that rest on too few."""
    before, fewest = findings.rows.frame().loc[after.index], min_cell()
    lost = before[before.time.isna() & before.estimate.notna() & after.estimate.isna()]
    ratios = lost[lost.quantity == "hazard_ratio"]
    if len(names := (ratios.term if findings.terms else ratios.group).unique()):
        journal.warn(
            f"--min-cell withholds the hazard ratio of {listing(names, 6)}: under {fewest} subjects on one side of it "
            "have the event. Merge levels or drop the term; if events are few in all, widen the cohort."
        )
    if findings.behind.get("", np.inf) < fewest:
        journal.note("--min-cell withholds the baseline, and the tests and predictions that need a withheld term.")
    elif lost.quantity.isin(("logrank", "gray")).any():
        journal.note(f"--min-cell withholds a test of any cause of which a group has under {fewest} events.")
    for name, table in findings.diagnostics.items():
        if BEHIND in table and (table[BEHIND] < fewest).any():
            journal.note(f"--min-cell empties the rows of the table {name} that rest on under {fewest} subjects.")


def _report_gaps(journal: Journal, findings: Findings, after: pd.DataFrame, at: Sequence[float]) -> None:
    """Only the event of interest gets a warning: no choice of times may help a rare competing cause."""
    before = findings.for_people
    emptied = after.index[after.estimate.isna() & after.time.isin(at) & ~after.quantity.isin(COUNTS)]
    lost = before.loc[emptied].dropna(subset="estimate")
    if (is_residual := lost.quantity == "mean_residual_life").any():
        journal.note("--min-cell withholds the mean residual life where few events come before or after.")
    if (is_supposed := lost.quantity.str.startswith(("sensitivity", "tipping"))).any():
        journal.note("--min-cell withholds the sensitivity analysis where few are censored, or few have the event.")
    lost = lost[~is_residual & ~is_supposed]
    if findings.behind.get("", np.inf) < min_cell():  # other times would not bring the baseline back
        lost = lost[~lost.quantity.str.startswith("baseline") & lost.group.isin(after.group[after.estimate.notna()])]
    is_competing = lost.term.isin([each.code for each in findings.exit_types if each.role == "competing"])
    is_competing |= (lost.method == "aalen-johansen") & (lost.quantity == "survival")
    is_competing |= lost.quantity.str.startswith("competing_risk")
    if len(times := sorted(set(lost.time[~is_competing]))):
        journal.warn(
            f"--min-cell withholds some estimates at time {listing((f'{t:g}' for t in times), 6)}: they come under "
            f"{min_cell()} events after the start, or after the time before. Choose later --at, further apart."
        )
    elif not (at or findings.terms or after.quantity.isin(("risk", "survival")).any()):
        journal.warn(f"--min-cell leaves no curve: there are under {min_cell()} events before the last exit.")
    if is_competing.any():
        journal.note("--min-cell withholds some estimates that rest on too few competing events.")


def with_released_counts(findings: Findings) -> Findings:
    flow = [(stage, count if stage == "Intervals read" else released(count)) for stage, count in findings.flow]
    return replace(findings, flow=flow, exit_types=[replace(e, count=released(e.count)) for e in findings.exit_types])
