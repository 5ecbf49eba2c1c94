"""Value labels that can be taken for codes, as when R saves a factor of 0 and 1 as the codes 1 and 2."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import ibis
import pyarrow as pa
from ibis import Table

from dr_engine.conventions.errors import DataError, listing
from dr_engine.conventions.option_fields import label
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.declared import Declared
from dr_engine.sql.sources.lookups import looked_up
from dr_engine.sql.sources.numbers import PLAIN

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
