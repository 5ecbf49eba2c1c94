"""Laying out the rows and columns of a Cox model."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import ibis
import numpy as np
from ibis import Table

from dr_engine.analyses.cox.options import CoxOptions
from dr_engine.conventions import limits
from dr_engine.conventions.errors import OptionError, listing, suggestion
from dr_engine.conventions.times import later
from dr_engine.models.cox.cox_fitting import CoxModel, specify
from dr_engine.models.design_matrix import CELLS
from dr_engine.models.sample import Sample, sample_of
from dr_engine.results.figures import round_times
from dr_engine.sql.cohort.cohort import CONTINUES, Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.binding import Binder
from dr_engine.sql.formulas.design import DesignColumn, Designer
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.expressions import Apply, Column, Constant
from dr_engine.sql.formulas.terms import Factor, Formula
from dr_engine.sql.resampling import Resample
from dr_engine.sql.risk_sets.cox_sums import covariate_rows, with_time_ranks

# `--changing`: a coefficient for each band of time between those of `--change-at`.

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


# The rows of a Cox model, cut wherever a covariate changes, with their times as ranks.


@dataclass(frozen=True)
class Layout:
    """`rows` are stored in order of subject. `times` has the time of every time rank from 1."""

    rows: Table
    times: np.ndarray
    model: CoxModel
    subjects: int
    block_size: int
    clusters: int  # or 0
    designer: Designer

    def sample(self, executor: Executor, resample: Resample) -> Sample:
        return sample_of(executor, self.rows, len(self.times) + 1, self.subjects, self.block_size, resample)


def lay_out(executor: Executor, cohort: Cohort, formula: Formula, options: CoxOptions) -> Layout:
    designer, rows = Designer(executor, cohort), covariate_rows(cohort)
    designer.check_domains([formula], rows)
    design = designer.columns(designer.with_indicators(formula))
    if options.changing:
        rows = cut_at(executor, rows, options.change_at)
        design = by_time_band(design, changing_terms(designer, formula, options.changing), options.change_at)
    ticked, times = _with_time_ranks(executor, cohort, _with_weights(rows, options), options)
    efron = options.ties != "breslow" and not options.a0
    name = "Fine–Gray" if options.fine_gray else "Cox"
    events = cohort.exit_types_with("event")
    rows, model = specify(executor, designer, ticked, name, formula, events=events, efron=efron, design=design)
    if options.fine_gray:
        model = replace(model, risk=replace(model.risk, fine_gray=True, competing=cohort.exit_types_with("competing")))
    if formula.strata:
        rows = executor.store("Rows, with their strata", rows.order_by("subject"))
        executor.drop(ticked)
    rows_each = (1 if cohort.history is None else 4) + len(options.change_at)
    block_size = max(256, CELLS // (len(model.design) + 1) // rows_each)
    return Layout(rows, times, model, cohort.size, block_size, sum(cohort.cluster_strata), designer)


def last_exits(executor: Executor, layout: Layout) -> np.ndarray:
    """The time of each stratum's."""
    rows, column = layout.rows, layout.model.risk.stratum
    ends = rows.group_by(stratum=rows[column] if column else rows.exit_rank * 0).aggregate(last=rows.exit_rank.max())
    return layout.times[executor.fetch("Last exits", ends).sort_values("stratum")["last"].to_numpy() - 1]


def reported_times(layout: Layout, last: np.ndarray, options: CoxOptions) -> np.ndarray:
    first = min(layout.times[0], 0.0)
    return np.array(options.at or [time for time in round_times(last.max(), first) if time > first])


def _with_weights(rows: Table, options: CoxOptions) -> Table:
    """A `frequency` repeats a row, and a `weight` does not; that matters to ties and the robust variance."""
    one = SQL.constant(1.0)
    if options.weight_type == "frequency":
        return rows.mutate(weight=one, frequency=rows.weight)
    return rows.mutate(weight=rows.weight if options.weights else one, frequency=one)


def _with_time_ranks(executor: Executor, cohort: Cohort, rows: Table, options: CoxOptions) -> tuple[Table, np.ndarray]:
    timed = ["exit"]
    if cohort.delayed or cohort.history is not None or options.changing:
        timed.append("entry")
    if options.truncation:
        timed.append("window")
    rows, times = with_time_ranks(executor, rows, timed)
    if "entry" in timed and not options.has_entries:  # at risk from before time 0, so that an event at 0 counts
        rows = rows.mutate(entry_rank=ibis.ifelse(rows.entry == 0, 0, rows.entry_rank))
    return executor.store("Rows of the Cox model", rows.drop(*{"entry", "group", *timed}).order_by("subject")), times
