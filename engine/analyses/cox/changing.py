"""`--changing`: a coefficient for each band of time between those of `--change-at`."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise

import ibis
import numpy as np
from ibis import Table

from dr_engine.conventions import limits
from dr_engine.conventions.errors import OptionError, listing, suggestion
from dr_engine.conventions.times import later
from dr_engine.sql.cohort.cohort import CONTINUES
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.binding import Binder
from dr_engine.sql.formulas.design import DesignColumn
from dr_engine.sql.formulas.expressions import Apply, Column, Constant
from dr_engine.sql.formulas.terms import Factor, Formula

_ENDLESS = 1e300


def cut_at(executor: Executor, rows: Table, times: Sequence[float]) -> Table:
    """A row for each `time_band`, from 0, in which it is at risk."""
    ends = {"from_": [-_ENDLESS, *times], "to_": [*times, _ENDLESS], "time_band": np.arange(len(times) + 1.0)}
    rows = rows.cross_join(
        executor.upload("Stretches of time", {key: np.array(each, float) for key, each in ends.items()})
    )
    rows = rows.filter(later(rows.exit, rows.from_), later(rows.to_, rows.entry))
    goes_on = later(rows.exit, rows.to_)
    rows = rows.mutate(
        entry=ibis.greatest(rows.entry, rows.from_),
        exit=ibis.ifelse(goes_on, rows.to_, rows.exit),
        exit_type=ibis.ifelse(goes_on, CONTINUES, rows.exit_type),
    )
    return rows.drop("from_", "to_")


def changing_terms(binder: Binder, formula: Formula, asked: Sequence[str]) -> set[str]:
    """The labels of the terms asked for, and of their indicators of being missing."""
    terms = {":".join(factor.label for factor in term): term for term in binder.with_indicators(formula).terms}
    known = {"".join(name.split()): term for name, term in terms.items()}
    changing: set[frozenset[Factor]] = set()
    for text in asked:
        key = re.sub(r"C\((.*?),ref=[^)]*\)", r"\1", "".join(text.split()))  # C(x, ref=1) is the term x
        if key not in known:
            hint = suggestion(text, list(terms))
            raise OptionError(f"--changing {text!r} is not a term of the model: {listing(terms)}.{hint}")
        changing.update(map(frozenset, binder.with_indicators(Formula((known[key],))).terms))
    return {name for name, term in terms.items() if frozenset(term) in changing}


def by_time_band(design: list[DesignColumn], terms: Collection[str], times: Sequence[float]) -> list[DesignColumn]:
    """Each column of these terms becomes one for each time band, which is 0 in the others."""
    time_bands = [f"to {times[0]:g}", *(f"{a:g} to {b:g}" for a, b in pairwise(times)), f"after {times[-1]:g}"]
    banded = []
    for column in design:
        if column.term not in terms:
            banded.append(column)
            continue
        for j, time_band in enumerate(time_bands):
            within = Apply("*", (column.expression, Apply("==", (Column("time_band"), Constant(float(j))))))
            banded.append(replace(column, name=f"{column.name}, {time_band}", expression=within, time_band=j))
    if len(banded) > limits.DESIGN_COLUMNS:
        raise OptionError(
            f"--change-at makes more than the limit of {limits.DESIGN_COLUMNS:,} columns. Give fewer times."
        )
    return banded
