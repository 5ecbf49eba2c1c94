"""Declared categories: a pandas Categorical, an R factor or an ENUM. They are followed only on request."""

from dataclasses import replace

import pyarrow as pa
from ibis import Table

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.declared import Declared
from dr_engine.sql.sources.lookups import distinct_values, looked_up
from dr_engine.sql.sources.wanted import COVARIATE, Wanted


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
