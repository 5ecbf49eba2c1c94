"""Reading status codes as the event, censoring or a competing event."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, OptionError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label, unquoted
from dr_engine.sql.cohort.cohort import ExitType, Role
from dr_engine.sql.cohort.exits import NO_EXIT
from dr_engine.sql.sources import labelled_values as labelling

Known = Sequence[tuple[object, str | None]]  # each code, with its value label


def canonical(code: object) -> str:
    """The form in which a typed code meets a stored one: 1, "01", 1.0 and "TRUE" agree, as do cases and accents."""
    text = re.sub(r"\s*,\s*", ",", unicodedata.normalize("NFC", unquoted(label(code))).casefold())
    try:
        return label(float({"true": "1", "false": "0"}.get(text, text)))
    except ValueError:
        return text


@dataclass(frozen=True)
class StatusCodes:
    """The distinct values of the status column, in order, with their value labels and roles."""

    values: list[float | str]
    names: list[str | None]
    roles: list[Role]

    def fillers(self, informative: Sequence[str]) -> list[float | str]:
        """The codes that can stand in a row after which follow-up goes on."""
        informative_codes = positions_of(informative, list(zip(self.values, self.names, strict=True)))
        return [
            value for i, value in enumerate(self.values) if self.roles[i] == "censored" and i not in informative_codes
        ]


def names_code(given: str, code: object, name: str | None) -> bool:
    """Whether what the user typed is this code, or its value label."""
    return canonical(given) in (canonical(code), canonical(name) if name else None)


def exit_types_named(exit_types: Sequence[ExitType], codes: Sequence[str]) -> list[int]:
    """The positions of the status codes that the user typed."""
    return sorted(positions_of(codes, [(exit_type.code, exit_type.name) for exit_type in exit_types]))


def positions_of(typed: Sequence[str], known: Known) -> set[int]:
    return {i for code in _whole_codes(typed, known) for i, each in enumerate(known) if names_code(code, *each)}


def _whole_codes(typed: Sequence[str], known: Known) -> list[str]:
    """Join again the pieces of a code with a comma in it, unless each piece is a code itself."""
    spellings = {canonical(text) for pair in known for text in pair if text is not None}
    codes, rest = [], list(typed)
    while rest:
        joined = [n for n in range(2, len(rest) + 1) if canonical(",".join(rest[:n])) in spellings]
        count = max((n for n in joined if not set(map(canonical, rest[:n])) <= spellings), default=1)
        codes.append(", ".join(rest[:count]))
        rest = rest[count:]
    return list(dict.fromkeys(codes))


def read_codes(
    values: Sequence[float | str],
    value_labels: Mapping[Any, str],
    options: DataOptions,
    informative: Sequence[str],
    journal: Journal,
) -> StatusCodes:
    names = [value_labels.get(value) for value in values]
    known = list(zip(values, names, strict=True))
    labels = [label(value) + (f" ({name})" if name else "") for value, name in known]
    has_codes = f"{options.status_name} has the codes {from_data(listing(labels))}"
    if len({canonical(value) for value in values}) < len(values):
        raise DataError(f"{has_codes}, some of which differ only in spelling. Spell each code one way.")

    cause, informative = _whole_codes(options.cause or ("1",), known), _whole_codes(informative, known)
    censored = [*_whole_codes(options.censored or ("0",), known), *informative]
    for code in (*cause, *censored):
        by_code = [value for value in value_labels if canonical(code) == canonical(value)]
        by_label = [value for value, name in value_labels.items() if canonical(code) == canonical(name)]
        if labelling.clashing(value_labels) and by_code and by_label and by_code != by_label:
            problem = labelling.described(options.status, value_labels)
            raise DataError(f"{problem}, so the status {code} is ambiguous. {labelling.REMEDY}")

    def positions(codes: Sequence[str]) -> set[int]:
        return {i for i, each in enumerate(known) for code in codes if names_code(code, *each)}

    events, censorings = positions(cause), positions(censored)
    others = set(range(len(values))) - events - censorings
    if events & censorings or set(map(canonical, cause)) & set(map(canonical, censored)):
        raise OptionError(
            f"A code cannot be both the event ({listing(cause)}) and censoring ({listing(censored)}). "
            "Give both --cause and --censored."
        )
    if others and not censorings and not (options.cause and options.censored):
        raise DataError(
            f"{has_codes}, and none is a censored code ({listing(censored)}). Give both --cause and "
            "--censored; for R's 1/2 coding that is --cause 2 --censored 1."
        )
    if others and not events:
        raise DataError(f"{has_codes}, and none is the event ({listing(cause)}). Name it with --cause.")
    for code in (*cause, *(censored if options.censored else informative)):
        if not positions([code]) and code != NO_EXIT:
            journal.warn(f"No subject has the status {code}. {has_codes}.")
    unnamed = [values[i] for i in others if not names[i] and not isinstance(values[i], str)]
    if not (options.cause and options.censored) and (len(unnamed) > 2 or any(float(each) % 1 for each in unnamed)):
        journal.warn(
            f"{has_codes}, which looks like a score or a count; all but {listing((*cause, *censored))} are read as "
            "competing events. Check --status, or give both --cause and --censored to confirm it."
        )
    roles: list[Role] = [
        "event" if i in events else "censored" if i in censorings else "competing" for i in range(len(values))
    ]
    return StatusCodes(list(values), names, roles)
