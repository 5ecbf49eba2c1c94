"""Value labels and declared categories."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import ibis
import pyarrow as pa
from ibis import Table

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.lookups import distinct_values, looked_up
from dr_engine.sql.sources.numbers import PLAIN
from dr_engine.sql.sources.source import COVARIATE, Declared, Wanted

# Value labels that can be taken for codes, as when R saves a factor of 0 and 1 as the codes 1 and 2.

Labels = Mapping[Any, str]
REMEDY = "Say which you mean with --label-clash labels or --label-clash codes."


def tidied(labels: Labels) -> Labels:
    """In the form in which text is read from the data."""

    def tidy(text: Any) -> Any:
        return unicodedata.normalize("NFC", text).strip() if isinstance(text, str) else float(text)

    return {tidy(code): tidy(name) for code, name in labels.items() if name.strip()}


def clashing(labels: Labels) -> dict[Any, Any]:
    """For each code whose label reads as another value of the column's type, that value."""
    clashes: dict[Any, Any] = {}
    for code, name in labels.items():
        if isinstance(code, str) and name in labels:
            clashes[code] = name
        elif not isinstance(code, str) and re.match(PLAIN, name):
            clashes[code] = float(name.replace("−", "-"))
    return {code: value for code, value in clashes.items() if value != code}


def described(name: str, labels: Labels) -> str:
    pairs = listing((f"{label(code)} is labelled {labels[code]!r}" for code in clashing(labels)), 3)
    return f"Column {name!r} has value labels that look like its codes ({pairs})"


def check_comparison(name: str, labels: Labels, operation: str, value: float | str) -> None:
    """Refuse a comparison of the column with a value, unless that can only be a code."""
    clashes = clashing(labels)
    is_plainly_a_code = operation in ("==", "!=") and value not in clashes.values()
    if clashes and not is_plainly_a_code:
        raise DataError(f"{described(name, labels)}, so {name} {operation} {label(value)} is ambiguous. {REMEDY}")


def resolved(
    executor: Executor, table: Table, key: str, name: str, declared: Declared, choice: str
) -> tuple[Table, Declared]:
    """The column with its codes alone, or with the labels that look like codes in their place."""
    labels, clashes = declared.labels, clashing(declared.labels)
    kept = {code: text for code, text in labels.items() if code not in clashes}
    if choice == "labels":
        if table[key].type().is_string():
            clashes, kept = dict(labels), {}
        if shared := [code for code in kept if code in clashes.values() and kept[code] != label(code)]:
            raise DataError(
                f"{described(name, labels)}, and the label {label(shared[0])!r} would merge with the code of "
                f"{kept[shared[0]]!r}. Use --label-clash codes."
            )
        table = table.mutate(**{key: table[key].cast("string" if table[key].type().is_string() else "float64")})
        table = looked_up(executor, table, key, list(clashes), {"label_": pa.array(list(clashes.values()))})
        table = table.mutate(**{key: ibis.coalesce(table.label_, table[key])}).drop("label_")
    return table, replace(declared, labels=kept)


# Declared categories: a pandas Categorical, an R factor or an ENUM. They are followed only on request.


def with_categories(
    executor: Executor, table: Table, key: str, wanted: Wanted, declared: Declared, choice: str | None
) -> tuple[Table, Declared]:
    """What is returned has categories only if they are to be followed. Numbers then become text, and so a factor."""
    has_levels = wanted.purpose in ("--group", COVARIATE)
    if has_levels and choice is None:
        _warn(executor.journal, wanted, declared)
    if not has_levels or choice != "declared":
        return table, replace(declared, categories=())
    if table[key].type().is_numeric():
        values = distinct_values(executor, table, table[key], wanted.name)
        table = looked_up(executor, table, key, values, {key: pa.array(list(map(label, values)), pa.string())})
    return table, replace(declared, categories=list(map(label, declared.categories)))


def _warn(journal: Journal, wanted: Wanted, declared: Declared) -> None:
    categories = list(declared.categories)
    if wanted.kind == "covariate" and len(categories) > 2 and not isinstance(categories[0], str):
        instead = f"it is used as a number. Write C({wanted.name}), or"
    elif categories != sorted(categories) and not wanted.has_reference:
        instead = f"its levels are taken in sort order, from {from_data(repr(label(min(categories))))}. To follow them,"
    else:
        return
    journal.warn(
        f"Column {wanted.name!r} declares the categories {from_data(listing(map(label, categories), 5))}, but "
        f"{instead} give --categories declared; --categories sorted keeps it as it is."
    )
