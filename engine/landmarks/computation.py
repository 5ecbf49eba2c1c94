"""The order of work in `landmark`: states, sojourns, arrivals, weighted counts, resampling."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise

import ibis
import numpy as np
from ibis import Table

from dr_engine.inference.design_matrix import chunks
from dr_engine.inference.failures import MethodFailure
from dr_engine.landmarks import estimators
from dr_engine.landmarks.estimators import SUMS, Counts
from dr_engine.options import LandmarkOptions
from dr_engine.results.figures import round_times
from dr_engine.sql import limits
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.endings import names_code
from dr_engine.sql.cohort.levels import coded, value_names
from dr_engine.sql.errors import DataError, OptionError
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.expressions import Column
from dr_engine.sql.landmark_counts import LandmarkCounts, arrivals
from dr_engine.sql.option_fields import label
from dr_engine.sql.resampling import resamples
from dr_engine.sql.risk_sets import with_stratum
from dr_engine.sql.sojourns import CensoringSteps, sojourns
from dr_engine.sql.times import later, merge_ties, reached

_ROWS_IN_HAND = 1_000_000


@dataclass(frozen=True)
class StateCurve:
    """One method in one state, as (replicates, the state's times)."""

    survival: np.ndarray
    variance: np.ndarray
    at_risk: np.ndarray


class Computation:
    """Computes the estimate on construction. Lists have an entry per state."""

    def __init__(self, executor: Executor, cohort: Cohort, options: LandmarkOptions) -> None:
        self.executor, self.cohort, self.options = executor, cohort, options
        states = self._states()
        subjects, strata = self._stratified()
        rows = sojourns(executor, subjects, states, len(self.names))
        self.sojourns = executor.row("Count the sojourns", rows.aggregate(sojourns=rows.count()))["sojourns"]
        informative = [
            i
            for i, e in enumerate(cohort.endings)
            if any(names_code(code, e.code, e.name) for code in options.informative)
        ]
        before = options.weight_at == "before"
        steps = CensoringSteps.of(
            executor, cohort, rows, informative, strata * len(self.names), events_leave_first=before
        )
        executor.drop(rows)
        self.arrivals, self.events = arrivals(executor, cohort, steps.sojourns)
        self.horizon = options.at[-1] if options.at else float(self.arrivals.longest.max())
        self.ticks = round_times(self.horizon)
        self.times = [self._times(state) for state in range(len(self.names))]
        cells = sum(len(self.times[row.state]) * row.subjects for row in self.arrivals.itertuples())
        if cells > limits.LANDMARK_CELLS:
            raise DataError(
                f"Arrivals times distinct event times come to {cells:.1g}, past the limit of "
                f"{limits.LANDMARK_CELLS:.0g}. Round the times, to whole days for instance, or give an earlier --at."
            )
        self._counter = LandmarkCounts(executor, cohort, steps, dict(enumerate(self.times)), read_before=before)
        self.counts = self._counts(None, 1)
        self.cox_diverging = np.empty(0, str)

    @property
    def merging(self) -> str:
        """How to get fewer states."""
        if self.cohort.variables[self.options.state or ""].is_text:
            return f"Merge states in column {self.options.state!r}."
        return "Merge states with fewer --bins." if self.options.bins else "Merge states with --bins."

    def position(self, state: int, at: np.ndarray) -> np.ndarray:
        return reached(self.times[state], at) - 1

    def curves(self, counts: list[Counts], method: str) -> list[StateCurve]:
        """For the methods other than cox."""
        sums = [estimators.population(each, method) for each in counts]
        return [StateCurve(*estimators.weighted_kaplan_meier(each), each["subjects"]) for each in sums]

    def cox(self, counts: list[Counts]) -> tuple[list[StateCurve], np.ndarray]:
        """The curves, and the log hazard ratios as (replicates, states): NaN where nobody starts in the state."""
        sums = [estimators.population(each, "cox") for each in counts]
        shared = merge_ties(np.append(0, self.events.time[self.events.starter]))[0]
        picked = {
            name: np.stack([each[name][:, self.position(s, shared)] for s, each in enumerate(sums)], 1)
            for name in ("weight", "event_weight", "events", "undefined")
        }
        log_ratios = np.full(picked["weight"].shape[:2], np.nan)
        survival = np.full(picked["weight"].shape, np.nan)
        for b, weight in enumerate(picked["weight"]):
            present, usable = weight[:, 0] > 0, np.cumsum(picked["undefined"][b].sum(0)) == 0
            ratios, fitted, solver = estimators.cox_on_starting_state(
                *(picked[name][b, present] * usable for name in ("weight", "event_weight", "events"))
            )
            if solver.converged[0]:
                log_ratios[b, present] = np.where(np.append(False, solver.aliased[0]), np.nan, ratios)
                survival[b, present] = np.where(usable, fitted, np.nan)
            if counts is self.counts:
                if not solver.converged[0]:
                    raise MethodFailure(
                        f"The Cox model of the starting state did not converge. {self.merging}", ["cox"]
                    )
                self.cox_diverging = np.array(self.names)[present][1:][solver.diverging[0]]
            else:  # a state without events must rank below every finite ratio, wherever the fit stopped
                log_ratios[b, np.isfinite(log_ratios[b]) & (picked["events"][b].sum(1) == 0)] = -np.inf
        curves = []
        for s, each in enumerate(sums):
            values = np.where(estimators.known(each), survival[:, s, reached(shared, self.times[s]) - 1], np.nan)
            curves.append(StateCurve(values, np.full(values.shape, np.nan), each["subjects"]))
        return curves, log_ratios

    def replicates(self, at: np.ndarray, methods: Collection[str]) -> dict[str, np.ndarray]:
        """Each method's survival as (replicates, states, times), and cox's `log_ratios`. The weights are refitted."""
        options, cohort = self.options, self.cohort
        batch = _ROWS_IN_HAND // max(self.sojourns, sum(map(len, self.times)))
        found: dict[str, list[np.ndarray]] = {}
        for copies, size in resamples(
            self.executor, cohort.spells, cohort.pools, options.seed, options.bootstrap, batch
        ):
            counts = self._counts(copies, size)
            for method in methods:
                if method == "cox":
                    curves, log_ratios = self.cox(counts)
                    found.setdefault("log_ratios", []).append(log_ratios)
                else:
                    curves = self.curves(counts, method)
                found.setdefault(method, []).append(
                    np.stack([c.survival[:, self.position(s, at)] for s, c in enumerate(curves)], 1)
                )
        return {name: np.concatenate(parts) for name, parts in found.items()}

    def _states(self) -> Table:
        """subject, at and state, numbered in order. Sets `names` and `codes`."""
        cohort, bins = self.cohort, self.options.bins
        variable = cohort.variables[self.options.state or ""]
        source = (
            cohort.history
            if variable.varying and cohort.history is not None
            else cohort.spells.mutate(at=SQL.constant(0.0))
        )
        if not variable.varying:
            self.executor.journal.warn(
                f"Column {variable.name!r} never changes, so nobody reaches a second state. Are --visits missing?"
            )
        value, names = source[variable.key], variable.levels or {}
        if bins:
            if variable.is_text:
                raise OptionError(f"--bins needs a numeric --state, but column {variable.name!r} holds text.")
            value = ibis.cases(
                *((value < SQL.constant(cut), float(i)) for i, cut in enumerate(bins)), else_=float(len(bins))
            ).cast("float64")
            cuts = list(map(label, bins))
            names = dict(
                enumerate([f"<{cuts[0]}", *(f"[{low},{high})" for low, high in pairwise(cuts)), f">={cuts[-1]}"])
            )
        states = source.select("subject", "at", state=value)
        values = sorted(self.executor.fetch("States", states.select("state").distinct().limit(limits.STATES + 1)).state)
        if len(values) > limits.STATES:
            raise DataError(
                f"Column {variable.name!r} has more than the limit of {limits.STATES} distinct values, and each would "
                "be a state. Group a score with --bins, as in --bins 10,20,30."
            )
        self.names, self.codes = value_names(values, names), value_names(values, {})
        return coded(self.executor, states, {"state": values}, "int64")

    def _stratified(self) -> tuple[Table, int]:
        variables = [self.cohort.variables[name] for name in self.options.strata]
        if not variables:
            return self.cohort.spells.mutate(stratum=ibis.literal(0).cast("int64")), 1
        if varying := [each.name for each in variables if each.varying]:
            raise DataError(
                f"--strata takes baseline columns, but {varying[0]!r} changes over time. Use its baseline value."
            )
        subjects, strata = with_stratum(
            self.executor, self.cohort.spells, "stratum", [Column(each.key) for each in variables]
        )
        if len(strata) > limits.LEVELS:
            raise DataError(f"--strata makes more than the limit of {limits.LEVELS} strata. Use coarser ones.")
        return subjects, len(strata)

    def _times(self, state: int) -> np.ndarray:
        """The state's event times up to the horizon and the times to report; for cox, all starters' events too."""
        events = self.events
        wanted = ((events.state == state) & ~later(events.time, self.horizon)) | (
            events.starter & ("cox" in self.options.method)
        )
        return merge_ties(np.concatenate([events.time[wanted], self.ticks, self.options.at, [self.horizon]]))[0]

    def _counts(self, copies: Table | None, replicates: int) -> list[Counts]:
        found = [{name: np.zeros((replicates, 2, len(times))) for name in SUMS} for times in self.times]
        batches = [
            np.arange(len(found))[chunk] for chunk in chunks(len(found), self.sojourns * replicates, _ROWS_IN_HAND)
        ]
        for table in self._counter.counts(batches, copies, replicates):
            for state, rows in table.groupby("target"):
                for name in SUMS:
                    found[state][name][rows.replicate, rows.starter.astype(int), rows.position - 1] = rows[name]
        return list(found)
