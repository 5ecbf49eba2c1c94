"""The rows of a Cox model, cut wherever a covariate changes, with their times as ranks."""

from dataclasses import dataclass, replace

import ibis
import numpy as np
from ibis import Table

from dr_engine.analyses.cox.changing import by_time_band, changing_terms, cut_at
from dr_engine.analyses.cox.options import CoxOptions
from dr_engine.models.cox.fitting import CoxModel, specify
from dr_engine.models.design_matrix import CELLS
from dr_engine.models.sample import Sample, sample_of
from dr_engine.results.figures import round_times
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.resampling import Resample
from dr_engine.sql.risk_sets.cox_sums import covariate_rows, with_time_ranks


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
