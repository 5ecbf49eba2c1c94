"""Reading status codes as the event, censoring or a competing event."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, OptionError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.sql.cohort.cohort import Ending, Role


def canonical(code: object) -> str:
    """The form in which a typed code meets a stored one: 1, "01", 1.0 and "TRUE" agree, as do cases."""
    text = label(code).strip().casefold()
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
        return [
            value
            for value, name, role in zip(self.values, self.names, self.roles, strict=True)
            if role == "censored" and not any(names_code(code, value, name) for code in informative)
        ]


def names_code(given: str, code: object, name: str | None) -> bool:
    """Whether what the user typed is this code, or its value label."""
    return canonical(given) in (canonical(code), canonical(name) if name else None)


def endings_named(endings: Sequence[Ending], codes: Sequence[str]) -> list[int]:
    """The positions of the status codes that the user typed."""
    return [i for i, ending in enumerate(endings) if any(names_code(code, ending.code, ending.name) for code in codes)]


def read_codes(
    values: Sequence[float | str],
    value_labels: Mapping[float, str],
    options: DataOptions,
    informative: Sequence[str],
    journal: Journal,
) -> StatusCodes:
    names = [None if isinstance(value, str) else value_labels.get(value) for value in values]
    labels = [label(value) + (f" ({name})" if name else "") for value, name in zip(values, names, strict=True)]
    found = f"Column {options.status!r} has the codes {listing(labels)}"
    if len({canonical(value) for value in values}) < len(values):
        raise DataError(f"{found}, some of which differ only in spelling. Spell each code one way.")

    def positions(codes: Sequence[str]) -> set[int]:
        return {i for i, value in enumerate(values) for code in codes if names_code(code, value, names[i])}

    cause, censored = options.cause or ("1",), (*(options.censored or ("0",)), *informative)
    events, censorings = positions(cause), positions(censored)
    others = set(range(len(values))) - events - censorings
    if events & censorings or set(map(canonical, cause)) & set(map(canonical, censored)):
        raise OptionError(
            f"A code cannot be both the event ({listing(cause)}) and censoring ({listing(censored)}). "
            "Give both --cause and --censored."
        )
    if others and not censorings and not (options.cause and options.censored):
        raise DataError(
            f"{found}, and none is a censored code ({listing(censored)}). Give both --cause and "
            "--censored; for R's 1/2 coding that is --cause 2 --censored 1."
        )
    if others and not events:
        raise DataError(f"{found}, and none is the event ({listing(cause)}). Name it with --cause.")
    for code in (*cause, *(options.censored or ()), *informative):
        if not positions([code]):
            journal.warn(f"No subject has the status {code}. {found}.")
    unnamed = [values[i] for i in others if not names[i] and not isinstance(values[i], str)]
    if not (options.cause and options.censored) and (len(unnamed) > 2 or any(float(each) % 1 for each in unnamed)):
        journal.warn(
            f"{found}, which looks like a score or a count; all but {listing((*cause, *censored))} are read as "
            "competing events. Check --status, or give both --cause and --censored to confirm it."
        )
    roles: list[Role] = [
        "event" if i in events else "censored" if i in censorings else "competing" for i in range(len(values))
    ]
    return StatusCodes(list(values), names, roles)
