"""The criteria of --where and --eligible: conditions that are applied, and counted, in order."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from dr_engine.conventions import limits
from dr_engine.conventions.errors import OptionError, shortened

QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
_LONGEST_NAME = 120


@dataclass(frozen=True)
class Criterion:
    condition: str
    given_name: str = ""

    @property
    def name(self) -> str:
        return self.given_name or shortened(self.condition)

    def __str__(self) -> str:
        return f"{self.condition} ({self.given_name})" if self.given_name else self.condition


def criteria_of(flag: str, given: str | Sequence[str] | None) -> list[Criterion]:
    texts = [given] if isinstance(given, str) else given or []
    if len(texts) > limits.CRITERIA:
        raise OptionError(f"{flag} has more than the limit of {limits.CRITERIA} criteria. Join some with &.")
    criteria = [_named(flag, text) for text in texts]
    names = [each.given_name.casefold() for each in criteria if each.given_name]
    for each in (each for each in criteria if names.count(each.given_name.casefold()) > 1):
        raise OptionError(f"Two criteria of {flag} are called {each.given_name!r}. Rename one.")
    return criteria


def are_counted_apart(criteria: Sequence[Criterion]) -> bool:
    """One without a name needs no count besides the total."""
    return len(criteria) > 1 or any(each.given_name for each in criteria)


def _named(flag: str, text: str) -> Criterion:
    """A condition has no colon outside quotes, but a name may have colons and apostrophes."""

    def is_condition(part: str) -> bool:
        return not re.search("[:'\"`]", re.sub(QUOTED, "", part))

    if is_condition(text):
        return Criterion(text)
    for colon in re.finditer(":", text[: 2 * _LONGEST_NAME]):
        name, condition = text[: colon.start()].strip(), text[colon.end() :].strip()
        if is_condition(condition):
            if not (name and condition):
                raise OptionError(
                    f'{flag} {text!r} must be a condition, or "NAME: CONDITION", as in "adults: age >= 18".'
                )
            return Criterion(condition, name)
    return Criterion(text)  # whose fault the parser will name
