"""The number needed to treat and the E-value, which stand beside a causal contrast."""

import math
from dataclasses import replace
from typing import Any

from dr_engine.results.headline import Headline
from dr_engine.results.names import Names
from dr_engine.results.readable import Section, labelled_section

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
