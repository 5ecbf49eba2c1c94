"""What an answer compares, as a few numbers that can stand beside another analysis's."""

import math
from dataclasses import dataclass
from typing import Any

from dr_engine.results.headline import CONTRASTS
from dr_engine.results.measure_tables import average_ratios
from dr_engine.results.presentation import Presentation


@dataclass(frozen=True)
class Measure:
    """`scale` gives the units that people read. A level, such as a risk, has no `null`."""

    name: str
    scale: float
    null: float | None

    @property
    def is_ratio(self) -> bool:
        return self.null == 1


MEASURES = {
    "risk_difference": Measure("Risk difference, points", 100, 0),
    "risk_ratio": Measure("Risk ratio", 1, 1),
    "survival_difference": Measure("Survival difference, points", 100, 0),
    "hazard_ratio": Measure("Hazard ratio", 1, 1),
    "subdistribution_hazard_ratio": Measure("Subdistribution hazard ratio", 1, 1),
    "risk": Measure("Risk, %", 100, None),
    "survival": Measure("Survival, %", 100, None),
}


@dataclass(frozen=True)
class Figures:
    """An estimate and its interval, and the same as `text`."""

    estimate: float
    lower: float
    upper: float
    text: str


@dataclass(frozen=True)
class Effect:
    """One contrast at the answer's time, in people's words; or where nothing is compared, one group's level.

    `measures` begins with the one that the answer gives, and is empty if there is no answer to rely on. `levels` are
    the two risks behind a contrast. One that runs `across_groups` differs in more than the strategy.
    """

    subgroup: str
    what: str
    when: str
    measures: dict[str, Figures]
    levels: str = ""
    across_groups: bool = False

    @property
    def excludes_no_effect(self) -> bool | None:
        """None if there is no contrast with an interval, or none that should be nil if treatment does nothing."""
        for key, figures in () if self.across_groups else self.measures.items():
            if (null := MEASURES[key].null) is not None and not math.isnan(figures.lower + figures.upper):
                return not figures.lower <= null <= figures.upper
        return None


def effects_of(result: Presentation) -> list[Effect]:
    return _of_regression(result) if result.main_estimates.is_regression else _of_curves(result)


def _measures(result: Presentation, rows: dict[str, Any], subgroup: str) -> dict[str, Figures]:
    headline = result.main_estimates
    if headline.is_crude or subgroup in headline.no_answer:
        return {}

    def text(row: Any) -> str:
        return headline.digits.both(row) + f" by {row.method}" * (row.method != headline.method)

    return {
        key: Figures(row.estimate, row.lower, row.upper, text(row))
        for key, row in rows.items()
        if math.isfinite(row.estimate)
    }


def _of_curves(result: Presentation) -> list[Effect]:
    headline, names = result.main_estimates, result.names
    levels, when = list(headline.answers.itertuples()), "" if math.isnan(headline.time) else names.time(headline.time)
    ratios = average_ratios(headline)
    ratios = ratios[ratios.time == headline.time]
    shown = {(row.subgroup, row.group): headline.digits.value(row.quantity, row.estimate) for row in levels}
    effects = []
    for level in levels:
        contrasts = headline.contrasts(level)
        if rows := {key: contrasts[key] for key in CONTRASTS if key in contrasts}:
            group = next(iter(rows.values())).group
            of_contrast = ratios[(ratios.subgroup == level.subgroup) & (ratios.group == group)]
            rows |= {"hazard_ratio": next(of_contrast.itertuples())} if len(of_contrast) else {}
            measures = _measures(result, rows, level.subgroup)
            pair = " vs ".join(shown.get((level.subgroup, g), "n/a") for g in headline.comparison.pair(group))
            pair += " survive" * (headline.quantity == "survival")
            effects.append(
                Effect(
                    names.subgroup(level.subgroup),
                    names.group(group),
                    when,
                    measures,
                    pair * bool(measures),
                    _is_across_groups(result, group),
                )
            )
    return effects or [
        Effect(
            names.subgroup(row.subgroup),
            names.group(row.group),
            when,
            _measures(result, {row.quantity: row}, row.subgroup),
        )
        for row in levels
    ]


def _is_across_groups(result: Presentation, contrast: str) -> bool:
    """In `emulate` with --group and several strategies, each group has a run of them."""
    comparison = result.findings.comparison
    strategies = sum(name.startswith("Strategy ") for name, _ in result.findings.protocol)
    if strategies < 2 or not comparison.treatment:
        return False
    return len({comparison.groups.index(name) // strategies for name in comparison.pair(contrast)}) > 1


def _of_regression(result: Presentation) -> list[Effect]:
    """The model's first term is taken for the exposure."""
    headline, names, first = result.main_estimates, result.names, result.findings.terms[0]
    rows = headline.plain_ratios
    key = "subdistribution_hazard_ratio" if headline.method == "fine-gray" else "hazard_ratio"
    return [
        Effect(
            names.subgroup(row.subgroup),
            ", ".join(
                filter(None, [names.term(row.term) + names.filled(headline.conditions.get(row.term, "")), row.group])
            ),
            "",
            _measures(result, {key: row} if math.isfinite(row.lower) else {}, row.subgroup),
        )
        for row in rows.itertuples()
        if result.findings.column_terms.get(row.term) == first
    ]
