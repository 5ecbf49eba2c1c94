"""--min-cell across a study's analyses. Counts of two cohorts that differ by a few people could be subtracted."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import WITHHELD, min_cell
from dr_engine.conventions.journal import Journal
from dr_engine.results.disclosure.protected_tables import COUNT_COLUMNS
from dr_engine.results.figures import Curves, Figure, Panels
from dr_engine.results.findings import COUNTS, Findings, Rows
from dr_engine.sql.cohort.membership import Membership

_A_COUNT = re.compile(r"(?<![\w.,])<?\d+(?:,\d{3})*(?![\w%]|[.,]\d| (?:day|week|month|year|period)s)")


@dataclass
class Ledger:
    """The sets of people whose counts have been given out, each with its analysis. The first to come is given out."""

    _released: list[tuple[str, Membership]] = field(default_factory=list)

    def too_like(self, sets: Sequence[Membership]) -> str | None:
        """The analysis that has a set within a few people of one of these. A set that is out already tells nothing."""
        for counted_set in sets:
            alike = [(name, each) for name, each in self._released if abs(each.size - counted_set.size) < min_cell()]
            apart = [(name, each, counted_set.differing(each)) for name, each in alike]
            is_out = any(not people and each.followed >= counted_set.followed for _, each, people in apart)
            if not is_out and (near := [name for name, _, people in apart if 0 < people < min_cell()]):
                return near[0]
        return None

    def release(self, name: str, sets: Sequence[Membership]) -> None:
        self._released += [(name, each) for each in sets]


def without_counts(journal: Journal, findings: Findings, like: str, said: Collection[str]) -> Findings:
    """The estimates stay, rounded as ever. `said` are the counts that messages have quoted."""

    def masked(text: str) -> str:
        return _A_COUNT.sub(lambda match: f"{WITHHELD}]" if match[0] in said else match[0], text)

    for messages in (journal.notes, journal.warnings, journal.serious):
        messages[:] = map(masked, messages)
    journal.warn(
        f"--min-cell withholds every count here: the people differ from those of {like!r} by under {min_cell()}, so "
        "the two could be subtracted."
    )
    return replace(
        findings,
        counts_withheld=True,
        flow=[(stage, np.nan) for stage, _ in findings.flow],
        exit_types=[replace(each, count=np.nan) for each in findings.exit_types],
        rows=_estimates(findings.rows.frame()),
        shown=findings.shown and _estimates(findings.shown.frame()),
        diagnostics={name: table for name, table in findings.diagnostics.items() if COUNT_COLUMNS.get(name) == ()},
        figures={name: _without_numbers(each) for name, each in findings.figures.items() if "adherence" not in name},
        protocol=[(name, masked(value)) for name, value in findings.protocol],
        facts=[(name, masked(value)) for name, value in findings.facts],
        methods=list(map(masked, findings.methods)),
    )


def _estimates(table: pd.DataFrame) -> Rows:
    return Rows(table[~table.quantity.isin(COUNTS)].reset_index(drop=True))


def _without_numbers(figure: Figure) -> Figure:
    if isinstance(figure, Panels):
        return replace(figure, panels=[replace(each, at_risk={}) for each in figure.panels])
    return replace(figure, at_risk={}) if isinstance(figure, Curves) else figure
