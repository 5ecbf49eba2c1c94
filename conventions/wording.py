"""The syntax of --labels and --time-unit, which change what people read and no number or key."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dr_engine.conventions.option_fields import accepting, label, number, several, text, unquoted

_PART = r"\s*`[^`]*`\s*|[^`=]+?"
_ENTRY = re.compile(rf"(?:(\s*`[^`]*`\s*|[^`=:]+):)?({_PART})=(.+)", re.DOTALL)
_DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


@accepting(str | Iterable[str] | Mapping[str, str | Mapping[Any, str]])
def labels(value: Any) -> tuple[str, ...]:
    """COLUMN:VALUE=NAME or COLUMN=NAME, as text; in Python and TOML also {column: name or {value: name}}."""
    entries = []
    if isinstance(value, Mapping):
        for column, names in value.items():
            if isinstance(names, Mapping):
                entries += [f"`{column}`:`{label(code)}`=`{text(name)}`" for code, name in names.items()]
            else:
                entries.append(f"`{label(column)}`=`{text(names)}`")
    else:
        entries = [entry for each in several(text, split=False)(value) for entry in several(text)(each)]
    for entry in entries:
        label_parts(entry)
    return tuple(entries)


def label_parts(entry: str) -> tuple[str, str, str]:
    """The column or "", the value or column that is named, and its name."""
    match = _ENTRY.fullmatch(entry)
    if not match or not unquoted(match[3]):
        raise ValueError(
            f"needs COLUMN:VALUE=NAME or COLUMN=NAME, not {entry!r}. Put a name that has a comma in backticks"
        )
    return unquoted(match[1] or ""), unquoted(match[2]), unquoted(match[3])


@accepting(str)
def time_unit(value: Any) -> str:
    name, equals, length = text(value).partition("=")
    if not name.strip():
        raise ValueError(f"needs a name, as in days or years=365.25, not {value!r}")
    if equals:
        number(0, low_allowed=False)(length)
    return str(value)


def time_scale(given: str | None, known: str | None, times: Sequence[float]) -> tuple[str | None, float]:
    """The unit that people are shown, and its length in the data's times, whose unit may be `known` from dates."""
    name, _, length = (part.strip() for part in (given or known or "").partition("="))
    if length:
        return name, float(length)
    plural = name.lower().removesuffix("s") + "s"
    if known and plural in _DAYS:
        return name, _DAYS[plural] / _DAYS[known]
    if plural == "days" and times:
        for year, slack in ((365.0, 0.0), (365.25, 0.75)):
            if all(time >= 365 and abs(time - year * round(time / year)) <= slack for time in times):
                return "years", year
    return name or None, 1.0


def in_years(unit: str | None) -> float | None:
    """The length of a unit of time, if its name tells it."""
    days = _DAYS.get((unit or "").lower().removesuffix("s") + "s")
    return days and days / _DAYS["years"]


def placeholder(kind: str, name: str) -> str:
    """Stands for what a method of `Names`, such as "group", names. It is encoded, since it may have any character."""
    return f"{{{kind}_{name.encode('utf-8', 'surrogatepass').hex()}}}"
