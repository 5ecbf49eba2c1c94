"""The further measures as people read them: their tables, and what they add to the answer."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from dr_engine.conventions.errors import listing
from dr_engine.conventions.wording import in_years
from dr_engine.results.disclosure.rounding import significant
from dr_engine.results.findings import CRUDE, is_average_ratio
from dr_engine.results.further_measures import ALL, NONE, pair_term
from dr_engine.results.headline import Headline
from dr_engine.results.names import Names
from dr_engine.results.readable import Section, as_section, labelled_section, number, sections

_FACTORS = (
    "A factor multiplies the hazard of the censored, once they have left, against that of those like them who stay. "
    f'With "{NONE}", none of them has the event, and with "{ALL}", all do.'
)
_TIPPING = (
    "The factor in one group, with 1 in the other, at which the difference is 0. Factors from 0.01 to 100 are searched."
)
_BETWEEN = " Between the two limits, the difference's interval includes 0."


def _latest(rows: pd.DataFrame, quantity: str) -> pd.DataFrame:
    rows = rows[rows.quantity == quantity]
    return rows if rows.time.isna().all() else rows[rows.time == rows.time.max()]


def _at_the_answer(headline: Headline, rows: pd.DataFrame, quantity: str) -> pd.DataFrame:
    at_time = rows[(rows.quantity == quantity) & (rows.time == headline.time)]
    return at_time if len(at_time) else _latest(rows, quantity)


def measure_sections(headline: Headline, names: Names) -> list[Section]:
    """At the answer's time. The sensitivity analysis is tmle's, even where the headline is another method's."""
    if headline.is_regression:
        return []
    crude = headline.table[headline.table.method == CRUDE]
    parts = [_at_the_answer(headline, average_ratios(headline), "hazard_ratio")]
    parts += [_at_the_answer(headline, crude, quantity) for quantity in ("rate", "rate_ratio")]
    tables = sections(names.table(pd.concat(parts)), names.options.level, names.time_heading)
    return [*tables, *sensitivity_sections(headline, names)]


def average_ratios(headline: Headline) -> pd.DataFrame:
    """The headline method's, or else those of the one method that has any."""
    rows = headline.table[is_average_ratio(headline.table)]
    of_method = rows[rows.method == headline.method]
    return of_method if len(of_method) else rows


def sensitivity_sections(headline: Headline, names: Names) -> list[Section]:
    risks = _at_the_answer(headline, headline.table, "sensitivity_risk")
    if risks.empty:
        return []
    when, method = names.time(risks.time.iloc[0]), risks.method.iloc[0]
    keys = list(dict.fromkeys(zip(risks.subgroup, risks.term, strict=True)))
    cells = {(row.subgroup, row.term, row.group): headline.digits.both(row) for row in risks.itertuples()}
    labels = {"Subgroup": [names.subgroup(key[0]) for key in keys], "Factor": [key[1] for key in keys]}
    figures = {names.group(g) or "Risk": [cells.get((*key, g), "") for key in keys] for g in risks.group.unique()}
    title = f"Risk by {when} if the censored had another hazard ({method})"
    first = replace(labelled_section(title, labels, figures), footnote=_FACTORS)
    return [first, *_of_differences(headline, names, keys), *_of_tipping_points(headline, names)]


def _of_differences(headline: Headline, names: Names, keys: list[tuple[str, str]]) -> Iterator[Section]:
    """`keys` are the subgroups and factors."""
    differences = _at_the_answer(headline, headline.table, "sensitivity_difference")
    keys = [(subgroup, factor) for subgroup, factor in keys if factor != "1"]
    labels = {"Subgroup": [names.subgroup(key[0]) for key in keys], "Factor": [key[1] for key in keys]}
    for contrast, rows in differences.groupby("group", sort=False):
        cells = {(row.subgroup, row.term): headline.digits.both(row) for row in rows.itertuples()}
        compared, reference = map(names.group, headline.comparison.pair(contrast))
        figures = {
            f"In {compared} alone": [cells.get((subgroup, pair_term(d, "1")), "") for subgroup, d in keys],
            f"In {reference} alone": [cells.get((subgroup, pair_term("1", d)), "") for subgroup, d in keys],
            "In both": [cells.get((subgroup, pair_term(d, d)), "") for subgroup, d in keys],
        }
        yield labelled_section(
            f"The difference in points, {compared} against {reference}, with that factor", labels, figures
        )


def _of_tipping_points(headline: Headline, names: Names) -> Iterator[Section]:
    """Without a difference, an empty tipping point does not mean that there is none."""
    table, keys = headline.table, ["subgroup", "group", "time"]
    known = table[(table.quantity == "sensitivity_difference") & table.estimate.notna()]
    rows = _latest(table, "tipping_point").merge(known[keys].drop_duplicates())
    if rows.empty:
        return
    labels = {
        "Subgroup": list(map(names.subgroup, rows.subgroup)),
        "Contrast": list(map(names.group, rows.group)),
        "Factor in": list(map(names.group, rows.term)),
    }
    figures = {"Tipping point": [_factor(each) or "none" for each in rows.estimate]}
    if has_limits := bool(names.options.bootstrap):
        figures["Lower limit"] = [_factor(each) or "none" for each in rows.lower]
        figures["Upper limit"] = [_factor(each) or "none" for each in rows.upper]
    section = labelled_section(f"Tipping points by {names.time(rows.time.iloc[0])}", labels, figures)
    yield replace(section, footnote=_TIPPING + _BETWEEN * has_limits)


def _factor(value: float) -> str:
    return number(value, 3 if 0.9 < value < 1.5 else 2)


def measure_sentences(headline: Headline, names: Names) -> list[str]:
    """For one group, or one contrast."""
    if headline.is_regression or names.options.by or len(headline.comparison.groups) > 2:
        return []
    sentences, ratios = [], average_ratios(headline).dropna(subset="estimate")
    for row in ratios[ratios.time == headline.time].itertuples():
        by = f" by {row.method}" * (row.method != headline.method)
        sentences.append(f"The hazard ratio{by}, an average over that time, is {headline.digits.both(row)}.")
    return [*sentences, *_of_sensitivity(headline, names)]


def _of_sensitivity(headline: Headline, names: Names) -> Iterator[str]:
    now = headline.table[headline.table.time == headline.time]
    is_contrast = len(headline.comparison.groups) == 2
    rows = now[now.quantity == ("sensitivity_difference" if is_contrast else "sensitivity_risk")]
    by_term = {row.term: row for row in rows.dropna(subset="estimate").itertuples()}
    ends = [by_term.get(pair_term(*pair) if is_contrast else pair[0]) for pair in ((NONE, ALL), (ALL, NONE))]
    if not (ends[0] and ends[1]):
        return
    low, high = (headline.digits.value(row.quantity, row.estimate) for row in ends if row)
    if not is_contrast:
        yield f"The risk is {low} if none of the censored had the event, and {high} if all did."
        return
    yield from _of_tipping(now[now.quantity == "tipping_point"], by_term[pair_term("1", "1")], headline, names)
    yield (
        f"If all of one group's censored had the event, and none of the other's, the difference is {low} or {high} "
        "points."
    )


def _of_tipping(points: pd.DataFrame, unchanged: Any, headline: Headline, names: Names) -> Iterator[str]:
    def ways(factors: pd.Series) -> str:
        tipping = [
            (names.group(group), _factor(d)) for group, d in zip(points.term, factors, strict=True) if _factor(d)
        ]
        parts = [
            f"those censored in {g} had {d} times the hazard of those like them who stayed" for g, d in tipping[:1]
        ]
        return listing([*parts, *(f"or if those in {g} had {d} times" for g, d in tipping[1:])])

    what = "benefit" if unchanged.estimate < 0 else "excess risk"
    what = what if headline.comparison.causal else "difference"
    if lost := ways(points.estimate):
        yield f"The {what} is lost if {lost}."
    else:
        yield f"The {what} remains with any factor from 0.01 to 100 in the hazard of one group's censored."
    if unchanged.lower > 0 or unchanged.upper < 0:
        nearer = points.lower.where(~(points.lower < 1) & ~(points.upper < 1), points.upper)
        pairs = [f"{_factor(d)} in {names.group(g)}" for g, d in zip(points.term, nearer, strict=True) if _factor(d)]
        if pairs:
            yield f"Its interval reaches 0 at a factor of {', or '.join(pairs)}."


def follow_up_sections(
    tables: dict[str, pd.DataFrame], names: Names, small: str, *, years: bool = False
) -> list[Section]:
    """`small` is an empty count. Person-time is in `years` if that is asked for, and the unit is known."""
    if (table := tables.get("follow_up")) is None or table.empty:
        return []
    unit, length = names.options.time_scale
    if years and (year_length := in_years(unit)):
        unit, length = "years", length / year_length
    by = f" by {names.time(table.time.iloc[0])}" if table.time.nunique() == 1 else ""

    def labelled(counts: pd.DataFrame) -> pd.DataFrame:
        """A regression's groups are the levels of a term."""
        return names.labelled(counts.assign(group=counts.group.map(names.term)) if names.findings.terms else counts)

    table = labelled(table.drop(columns="time") if table.time.nunique() < 2 else table)
    table["person_time"] /= length
    if names.options.min_cell and length != 1:  # it has two digits, and a division must not seem to add any
        table["person_time"] = significant(table.person_time, 2)
    has_competing = any(each.role == "competing" for each in names.findings.exit_types)
    table = table.drop(columns=[] if has_competing else ["competing"])
    table = table.rename(columns={"person_time": f"person-{unit or 'time'}"})
    follow_up_tables = [
        as_section(f"Events and follow-up{by}, as observed", table, empty=dict.fromkeys(table.columns[1:], small))
    ]
    if (reasons := tables.get("reasons_for_leaving")) is not None and len(reasons):
        reasons = labelled(reasons).assign(status=[names.status([code]) for code in reasons.status])
        follow_up_tables.append(as_section(f"Reasons for leaving{by}", reasons, empty={"count": small}))
    return follow_up_tables


# The number needed to treat and the E-value, which stand beside a causal contrast.

_MEANING = (
    "An E-value is the risk ratio that an unmeasured confounder would need, with both treatment and outcome, to "
    "explain the estimate away, or to move its interval to no effect."
)


def e_value(ratio: float) -> float:
    """VanderWeele and Ding (2017): RR + sqrt(RR (RR - 1)), with RR the ratio or its inverse, whichever is above 1."""
    if not 0 < ratio < math.inf:
        return math.nan
    ratio = max(ratio, 1 / ratio)
    return ratio + math.sqrt(ratio * (ratio - 1))


def _e_values(ratio: Any) -> str:
    if math.isnan(value := e_value(ratio.estimate)):
        return "n/a"
    limit = 1.0 if ratio.lower <= 1 <= ratio.upper else e_value(ratio.lower if ratio.lower > 1 else ratio.upper)
    return f"{value:.2f}" + ("" if math.isnan(limit) else f" ({limit:.2f})")


def _people(difference: float) -> str:
    return f"{math.ceil(1 / abs(difference) - 1e-9):,}" if difference else "infinity"


def _needed_to_treat(difference: float) -> str:
    """1/|difference|, rounded up."""
    if math.isnan(difference) or not difference:
        return "n/a"
    return f"{_people(difference)} to {'prevent' if difference < 0 else 'cause'} one"


def _interval(lower: float, upper: float) -> str:
    """One that covers no effect runs through infinity (Altman 1998)."""
    if lower < 0 < upper:
        return f"≥{_people(lower)} to prevent, ≥{_people(upper)} to cause"
    near, far = sorted((lower, upper), key=abs)
    return f"{_people(far)} to {_people(near)}"


def causal_table(headline: Headline, names: Names) -> Section | None:
    """At the answer's time, of the contrasts that have an interval."""
    levels = headline.levels[headline.levels.time == headline.time]
    pairs = [each for each in map(headline.contrasts, levels.itertuples()) if "risk_ratio" in each]
    pairs = [each for each in pairs if not math.isnan(each["risk_difference"].lower)]
    if not (headline.comparison.causal and pairs):
        return None
    labels = {
        "Subgroup": [names.subgroup(each["risk_ratio"].subgroup) for each in pairs],
        "Contrast": [names.group(each["risk_ratio"].group) for each in pairs],
    }
    figures = {
        "Number needed to treat": [_needed_to_treat(each["risk_difference"].estimate) for each in pairs],
        "Its interval": [_interval(each["risk_difference"].lower, each["risk_difference"].upper) for each in pairs],
        "E-value (interval)": [_e_values(each["risk_ratio"]) for each in pairs],
    }
    return replace(labelled_section(f"The effect by {names.time(headline.time)}", labels, figures), footnote=_MEANING)
