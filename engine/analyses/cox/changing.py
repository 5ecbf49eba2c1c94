"""`--changing`: a coefficient for each stretch of time between those of `--change-at`."""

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
    """A row for each `stretch`, from 0, in which it is at risk."""
    ends = {"from_": [-_ENDLESS, *times], "to_": [*times, _ENDLESS], "stretch": np.arange(len(times) + 1.0)}
    rows = rows.cross_join(
        executor.upload("Stretches of time", {key: np.array(each, float) for key, each in ends.items()})
    )
    rows = rows.filter(later(rows.exit, rows.from_), later(rows.to_, rows.entry))
    goes_on = later(rows.exit, rows.to_)
    rows = rows.mutate(
        entry=ibis.greatest(rows.entry, rows.from_),
        exit=ibis.ifelse(goes_on, rows.to_, rows.exit),
        ending=ibis.ifelse(goes_on, CONTINUES, rows.ending),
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


def by_stretch(design: list[DesignColumn], terms: Collection[str], times: Sequence[float]) -> list[DesignColumn]:
    """Each column of these terms becomes one for each stretch, which is 0 in the others."""
    stretches = [f"to {times[0]:g}", *(f"{a:g} to {b:g}" for a, b in pairwise(times)), f"after {times[-1]:g}"]
    found = []
    for column in design:
        if column.term not in terms:
            found.append(column)
            continue
        for j, stretch in enumerate(stretches):
            within = Apply("*", (column.expression, Apply("==", (Column("stretch"), Constant(float(j))))))
            found.append(replace(column, name=f"{column.name}, {stretch}", expression=within, stretch=j))
    if len(found) > limits.DESIGN_COLUMNS:
        raise OptionError(
            f"--change-at makes more than the limit of {limits.DESIGN_COLUMNS:,} columns. Give fewer times."
        )
    return found
