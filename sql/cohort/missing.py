"""Missing values: finding those at entry, and what the user can do about them."""

from collections.abc import Sequence

from ibis import Table

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.times import later


def lacking_at_entry(measurements: Table, subjects: Table, keys: Sequence[str]) -> Table:
    """Each subject's id and entry, and whether each column has no measurement by then."""
    firsts = {key: measurements.at.min(where=measurements[key].notnull()) for key in keys}
    rows = subjects.select("id", "entry").left_join(measurements.group_by("id").aggregate(**firsts), "id")
    return rows.select("id", "entry", **{key: rows[key].isnull() | later(rows[key], rows.entry) for key in keys})


def remedy_for_missing(options: DataOptions, *, by_row: bool, modelled: bool) -> str:
    """Only the columns that are `modelled`, and used for nothing else, have a choice."""
    what, flag = ("rows", "--missing rows") if by_row else ("subjects", "--missing drop")
    if not modelled:
        limit = "Only a column that the models alone use can have an indicator. " * (options.missing == "indicator")
        return f"{limit}Fill them in, or leave those {what} out with {flag}."
    choices = (
        f"Fill them in, or choose what to do. {flag} leaves those {what} out, which is right if they are like the "
        "rest. --missing indicator keeps them, with a term for being missing, which is right if a value mattered only "
        f"when it was known, as with a test that was never ordered."
    )
    if getattr(options, "imputation", None):
        return choices
    return (
        f"{choices} --imputation pools data sets that you have imputed and stacked, which is right if the rest "
        "of the data explains who lacks a value."
    )
