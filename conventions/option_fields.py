"""Options declared once, as dataclass fields, for functions, commands and analysis files alike.

Nothing heavy is imported here, so that `--help` stays quick.
"""

import inspect
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, ClassVar, Literal, Protocol, Self, TypeVar

from dr_engine.conventions.credentials import is_url
from dr_engine.conventions.errors import OptionError, suggestion

Reader = Callable[[Any], Any]
AnyReader = TypeVar("AnyReader", bound=Reader)

# The groups in which options are listed, in their order.
GROUPS = QUESTION, MODELS, MEASURES, LIFE_TABLES, COLUMNS, UNCERTAINTY, OUTPUT, WORDING, DATES, FILES, MACHINE = (
    "The question",
    "Models",
    "More measures",
    "Life tables",
    "Columns and cohort",
    "Uncertainty",
    "Output",
    "Wording",
    "Dates",
    "Files and databases",
    "Resources",
)


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


def accepting(annotation: Any) -> Callable[[AnyReader], AnyReader]:
    """Give a reader the type that a Python caller may pass, from which the functions' signatures are made."""

    def mark(read: AnyReader) -> AnyReader:
        vars(read)["accepts"] = annotation
        return read

    return mark


def accepted_by(read: Reader) -> Any:
    return vars(read).get("accepts", Any)


def option(
    default: Any, read: Reader, group: str, metavar: str, about: str, *, repeat: bool = False, as_dict: str = ""
) -> Any:
    """Declare an option. `read` takes a Python value or command-line text, and raises ValueError.

    A flag that may `repeat` is a list in Python and TOML. `as_dict` is an example, for one that also takes a mapping.
    """
    described = {"group": group, "metavar": metavar, "about": about, "repeat": repeat, "as_dict": as_dict}
    return field(default=default, metadata={"read": read, **described})


def _refusal(declared: Field[Any], value: Any, fault: ValueError) -> str:
    # A switch's flag would be respelled with a value that the caller did not give.
    named = f"`{declared.name}`" if declared.default is False else flag_name(declared.name)
    if is_url(value):  # the fault would quote its password
        return f"{named} cannot be a URL. Give that as the data."
    return f"{named} {fault}."


@dataclass(frozen=True, kw_only=True)
class Options:
    """A frozen, checked set of options. Every run must give those that are `REQUIRED`, and most need the `USUAL`."""

    REQUIRED: ClassVar[tuple[str, ...]] = ()
    USUAL: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def listed(cls) -> list[Field[Any]]:
        """As people are shown them: the required first, and then by group. The usual and its own lead each group."""
        leading = [*cls.USUAL, *inspect.get_annotations(cls)]

        def place(declared: Field[Any]) -> tuple[bool, int, int]:
            position = leading.index(declared.name) if declared.name in leading else len(leading)
            return declared.name not in cls.REQUIRED, GROUPS.index(declared.metadata["group"]), position

        return sorted(fields(cls), key=place)

    @classmethod
    def flag_help(cls, declared: Field[Any]) -> str:
        """For `--help` and the manual. A default that is not one plain value is described with the option."""
        sentences = [declared.metadata["about"]]
        if not isinstance(declared.default, bool | tuple | None):
            sentences.append(f"The default is {label(declared.default)}.")
        if declared.name in cls.REQUIRED:
            sentences.append("It is required.")
        if declared.metadata["repeat"]:
            sentences.append("It can be repeated.")
        return " ".join(sentences)

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        declared = {each.name: each for each in fields(cls)}
        values = {}
        for name, value in given.items():
            if name not in declared:
                raise OptionError(f"Unknown option {name!r}.{suggestion(name, declared)}")
            if value is not None:
                try:
                    values[name] = declared[name].metadata["read"](value)
                except ValueError as fault:
                    raise OptionError(_refusal(declared[name], value, fault)) from None
        options = cls(**values)
        options.require(*cls.REQUIRED)
        options.check()
        return options

    def check(self) -> None:
        """Refuse combinations of options that make no sense."""

    def require(self, *names: str) -> None:
        for each in fields(self):
            if each.name in names and getattr(self, each.name) in (None, ()):
                raise OptionError(f"{flag_name(each.name)} is required. {each.metadata['about']}")

    def is_set(self, name: str) -> bool:
        value, default = getattr(self, name), type(self).__dataclass_fields__[name].default
        return value is not None if default is None else bool(value != default)

    def only_with(self, needed: str, *names: str) -> None:
        for name in names:
            if self.is_set(name) and not self.is_set(needed):
                raise OptionError(f"{flag_name(name)} has no meaning without {flag_name(needed)}.")

    def refuse_all_but(self, mode: str, *names: str) -> None:
        for each in fields(self):
            if each.name not in names and self.is_set(each.name):
                raise OptionError(f"{flag_name(each.name)} has no meaning with {flag_name(mode)}.")

    def not_with(self, other: str, *names: str) -> None:
        for name in names:
            if self.is_set(name) and self.is_set(other):
                raise OptionError(f"{flag_name(name)} cannot be combined with {flag_name(other)}; drop one.")


class Frame(Protocol):
    """An Ibis table, or a pandas, Polars, Arrow or PySpark frame."""

    @property
    def columns(self) -> Any: ...


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


@accepting(str | os.PathLike[str] | Frame | ArrowStream)
def any_table(value: Any) -> Any:
    """It is checked when it is opened."""
    return value


@accepting(str)
def text(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError(f"needs text, not {value!r}")
    return value


@accepting(str | os.PathLike[str])
def path(value: Any) -> str:
    return os.path.expanduser(text(os.fspath(value) if isinstance(value, os.PathLike) else value))


@accepting(bool)
def flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"needs true or false, not {value!r}")
    return value


@accepting(str | float)
def label(value: Any) -> str:
    """The text by which a data value is known: 1, 1.0 and True are all "1"."""
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, bool | float) and math.isfinite(value) and value == int(value):
        return str(int(value))
    return str(value)


def number(low: float = -math.inf, high: float = math.inf, *, low_allowed: bool = True) -> Reader:
    """A finite number from `low` up to, but not including, `high`."""

    @accepting(float)
    def read(value: Any) -> float:
        try:
            result = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            result = math.nan
        if not (math.isfinite(result) and low <= result < high and (low_allowed or result > low)):
            start = f" {'of at least' if low_allowed else 'above'} {low:g}" if low > -math.inf else ""
            end = f" and below {high:g}" if high < math.inf else ""
            raise ValueError(f"needs a number{start}{end}, not {value!r}")
        return result

    return read


def whole(low: int, high: int) -> Reader:
    @accepting(int)
    def read(value: Any) -> int:
        digits = "" if isinstance(value, bool) else label(value).strip()
        if not (re.fullmatch(r"-?[0-9]{1,20}", digits) and low <= int(digits) <= high):
            raise ValueError(f"needs a whole number from {low:,} to {high:,}, not {value!r}")
        return int(digits)

    return read


def choice(*allowed: str) -> Reader:
    @accepting(Literal[allowed])
    def read(value: Any) -> str:
        if value not in allowed:
            raise ValueError(f"is one of {', '.join(allowed)}, not {value!r}")
        return str(value)

    return read


def several(read_one: Reader, *, split: bool = True, ordered: bool = False, distinct: bool = True) -> Reader:
    """A list, one value, or text separated by commas."""

    one = accepted_by(read_one)

    @accepting(one | Iterable[one])  # type: ignore[valid-type]
    def read(value: Any) -> tuple[Any, ...]:
        if isinstance(value, str):
            items: Iterable[Any] = split_commas(value) if split else [value]
        elif isinstance(value, Mapping):
            raise ValueError("needs a list, not a mapping")
        else:
            items = value if isinstance(value, Iterable) else [value]
        values = [read_one(item) for item in items]
        values = list(dict.fromkeys(values)) if distinct else values
        return tuple(sorted(values) if ordered else values)

    return read


@accepting(str | Iterable[str] | Mapping[Any, str])
def named_conditions(value: Any) -> tuple[str, ...]:
    """Conditions, each perhaps as NAME: CONDITION; in Python and TOML also {name: condition}."""
    if isinstance(value, Mapping):
        value = [f"{label(name)}: {text(condition)}" for name, condition in value.items()]
    return several(text, split=False)(value)


@accepting(accepted_by(named_conditions))
def criteria(value: Any) -> str | tuple[str, ...] | None:
    """One alone stays text, which is how programs find it in `Result.options`."""
    given = named_conditions(value)
    return given if len(given) > 1 else next(iter(given), None)


# A status code may have a comma in it. The pieces are joined again once the data's codes are known.
CODES = several(label, distinct=False)


@accepting(str | Iterable[str])
def columns_as_text(value: Any) -> str:
    """One column's name as it is, or several separated by commas."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        return text(value)
    names = several(text)(value)
    return text(",".join(f"`{name}`" if len(names) > 1 and re.search(r"[][,()]", name) else name for name in names))


def unquoted(name: str) -> str:
    """Without the backticks that keep a name or a code whole."""
    return name.strip()[1:-1] if re.fullmatch("`.*`", name.strip()) else name.strip()


def split_commas(value: str) -> list[str]:
    """Split at commas that are outside brackets and backticks, so that rcs(age, 4) stays whole."""
    parts, depth, quoted = [""], 0, False
    for character in value:
        quoted ^= character == "`"
        if not quoted:
            depth += (character in "([") - (character in ")]")
        if character == "," and depth <= 0 and not quoted:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


@accepting(str)
def memory_size(value: Any) -> str:
    if not re.fullmatch(r"\d+(\.\d+)? ?[KMGT]i?B", text(value), re.IGNORECASE | re.ASCII):
        raise ValueError(f"needs a size such as 500MB or 2GB, not {value!r}")
    return str(value)
