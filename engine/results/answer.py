"""The answer, in a sentence, and a title for it."""

import math
import re
from typing import Any

from dr_engine.conventions.errors import listing
from dr_engine.results.headline import Headline, runs_away
from dr_engine.results.heterogeneity import tested_quantity
from dr_engine.results.measure_tables import measure_sentences
from dr_engine.results.names import Names
from dr_engine.results.readable import p_phrase

_MOST_NAMED = 4
_NO_ESTIMATE = "There is no estimate to report; the warnings say why."


def title_of(headline: Headline, names: Names, analysis: str) -> str:
    if names.options.title:
        return names.options.title
    by = f", in subgroups of {names.column(names.options.by)}" if names.options.by else ""
    if headline.is_regression:
        return f"{_ratios_name(headline)}s for {names.event}{by}"
    if analysis == "landmark":
        return f"Survival from first reaching each {names.column(headline.comparison.column)}{by}"
    return f"{_capitalised(_measure(headline, names, analysis))}{names.compared}{by}"


def answer_of(headline: Headline, names: Names, analysis: str, serious: int) -> str:
    """People read this and little else, so it points to any `serious` warnings."""
    warnings = "the serious warning" + "s" * (serious > 1)
    if headline.is_crude:
        return f"There is no adjusted answer; see {warnings}. The estimates below are crude."
    if (reason := headline.no_answer.get("")) and headline.answers.estimate.notna().any():
        measure = _measure(headline, names, analysis)
        return f"These data give no reliable answer for the {measure}, because {reason}; see {warnings}."
    interval = f"{100 * names.options.level:g}% interval "
    if names.options.by:
        answer = _of_subgroups(headline, names, interval)
    elif headline.is_regression:
        answer = _of_ratios(headline, names, interval)
    else:
        answer = _of_curves(headline, names, analysis, interval)
    answer = " ".join([answer, *measure_sentences(headline, names)])
    return f"{answer} This may be wrong by more than any interval shows; see {warnings}." if serious else answer


def _of_ratios(headline: Headline, names: Names, interval: str) -> str:
    ratios, subject = headline.plain_ratios, f"The {_ratios_name(headline).lower()} for {names.event}"
    if headline.rows.estimate[headline.rows.quantity == "hazard_ratio"].isna().all():
        return _NO_ESTIMATE
    if ratios.empty:
        return f"{subject} follows a curve; see the table and the plot."
    parts = [
        f"{_value(headline, row, interval * (i == 0))} {_per(row.term)} {_term(headline, names, row.term)}"
        for i, row in enumerate(ratios[ratios.group == ratios.group.iloc[0]].itertuples())
    ]
    if headline.conditions:
        subject = f"The model has an interaction, so some ratios hold only where they say. {subject}"
    return f"{subject} is {_joined(parts)}."


def _term(headline: Headline, names: Names, term: str) -> str:
    return names.term(term) + names.filled(headline.conditions.get(term, ""))


def _of_curves(headline: Headline, names: Names, analysis: str, interval: str) -> str:
    rows = list(headline.answers.itertuples())
    if not any(math.isfinite(row.estimate) for row in rows):
        return _NO_ESTIMATE
    start = ("The " if headline.quantity == "risk" else "") + _measure(headline, names, analysis)
    contrasts = [each for each in map(headline.contrasts, rows) if each]
    if len(rows) == 2 and contrasts:
        compared, reference = rows[::-1] if headline.comparison.reference == 0 else rows
        values = [headline.digits.value(row.quantity, row.estimate) for row in (compared, reference)]
        difference = next(iter(contrasts[0].values()))
        of = " in risk" if not difference.quantity.startswith(headline.quantity) else ""
        size = headline.digits.both(difference, " points", interval)
        return f"{_capitalised(start)}{names.compared}, is {values[0]} against {values[1]}: a difference{of} of {size}."
    parts = [
        _value(headline, row, interval * (i == 0)) + (f" for {names.group(row.group)}" if row.group else "")
        for i, row in enumerate(rows)
    ]
    return f"{_capitalised(start)} is {_joined(parts)}.{_test(headline)}"


def _per(term: str) -> str:
    return "for" if re.search(r"[][:]", term) else "per unit of"


def _ratios_name(headline: Headline) -> str:
    return "Subdistribution hazard ratio" if headline.method == "fine-gray" else "Hazard ratio"


def _measure(headline: Headline, names: Names, analysis: str) -> str:
    if math.isnan(headline.time):
        return f"risk of {names.outcome}"
    when = names.time(headline.time) + _condition(names)
    if headline.quantity == "risk":
        return f"risk of {names.outcome} by {when}"
    return f"survival at {when}" + (" from first reaching a state" if analysis == "landmark" else "")


def _condition(names: Names) -> str:
    start = getattr(names.options, "from_time", None)
    if start is None:
        return names.filled("{population}")
    return f" among those free of events at {names.time(start)}"


def _joined(parts: list[str]) -> str:
    if not 1 < len(parts) <= _MOST_NAMED:
        return listing(parts, _MOST_NAMED)
    return f"{listing(parts[:-1])} and {parts[-1]}"


def _capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _value(headline: Headline, row: Any, lead: str) -> str:
    if runs_away(row) or math.isnan(row.estimate) or row.subgroup in headline.no_answer:
        return "not available"
    return headline.digits.both(row, " points", lead)


def _test(headline: Headline) -> str:
    for quantity, name in (("gray", "Gray's test"), ("logrank", "The log-rank test")):
        rows = headline.table[(headline.table.quantity == quantity) & headline.table.p_value.notna()]
        if len(rows):
            return f" {name} of the whole curves gives {p_phrase(rows.p_value.iloc[0])}."
    return ""


def _of_subgroups(headline: Headline, names: Names, interval: str) -> str:
    """The first comparison that was tested."""
    tests = headline.rows[headline.rows.quantity == "heterogeneity"]
    if tests.empty:
        return "The subgroups cannot be compared; the warnings say why."
    test = next((tests[tests.time == headline.time] if (tests.time == headline.time).any() else tests).itertuples())
    rows = headline.rows[
        (headline.rows.group == test.group) & (headline.rows.term == test.term) & (headline.rows.subgroup != "")
    ]
    rows = rows[rows.time == test.time] if math.isfinite(test.time) else rows
    quantity = tested_quantity(rows)
    if headline.is_regression:
        what = f"{_ratios_name(headline).lower()} of {_term(headline, names, test.term)} for {names.event}"
    else:
        what = f"risk of {names.outcome} by" if quantity.startswith("risk") else "survival at"
        what = f"{'difference in ' * quantity.endswith('difference')}{what} {names.time(test.time)}{_condition(names)}"
        what += f", {' against '.join(map(names.group, headline.comparison.pair(test.group)))}," if test.group else ""
    parts = [
        f"{_value(headline, row, interval * (i == 0))} for {names.subgroup(row.subgroup)}"
        for i, row in enumerate(rows[rows.quantity == quantity].itertuples())
    ]
    return f"The {what} is {_joined(parts)}. The test of heterogeneity gives {p_phrase(test.p_value)}."
