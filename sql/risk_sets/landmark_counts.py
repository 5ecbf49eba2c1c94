"""Weighted risk sets on the clock that starts when a subject first reaches a state.

The SmartKM weight at time t since arrival is the product of two factors:

weight = 1 / (product of K at the full length of each sojourn completed since arrival)     in `_pieces`
factor = 1 / K of the current sojourn, just before its length at t (or at it)              in `_cells`

`target` is the state that was arrived at, `curve` the K of the current sojourn, and `offset` when that sojourn began.

On a `grid`, times since arrival are rounded up. A risk set and its weights are then those at the start of a
step, and its events those within it. Sojourns that begin within one step share a row, so the work is linear.
"""

from collections.abc import Iterator, Mapping, Sequence

import ibis
import numpy as np
import pandas as pd
from ibis import Table, Value

from dr_engine.conventions.times import JUST_BEFORE
from dr_engine.sql.cohort.cohort import Cohort, among
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL, indicator
from dr_engine.sql.resampling import ESTIMATE, Resample
from dr_engine.sql.risk_sets.step_lookup import StepLookup
from dr_engine.sql.weights.sojourns import LOG_OF_ZERO, CensoringSteps


def _rounded_up(time: Value, grid: float | None) -> Value:
    if grid is None:
        return time
    return (time / SQL.constant(grid) * SQL.constant(JUST_BEFORE)).ceil().cast("float64") * SQL.constant(grid)


def arrivals(
    executor: Executor, cohort: Cohort, sojourns: Table, grid: float | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By state and `starts_in_state`: the subjects and sojourns that follow an arrival, and distinct event times."""
    first = sojourns.filter(sojourns.arrival)
    first = first.select(
        "subject", "state", starts_in_state=first.start == 0, time=_rounded_up(first.exit - first.start, grid)
    )
    sizes = first.group_by("state", "starts_in_state").aggregate(subjects=first.count(), longest=first.time.max())
    failed = first.semi_join(sojourns.filter(cohort.ended(sojourns, "event")).view(), "subject")
    events = failed.group_by("state", "starts_in_state", "time").aggregate(events=failed.count())
    return executor.fetch("First arrivals", sizes), executor.fetch("Event times since arrival", events)


def exits_by_step(executor: Executor, cohort: Cohort, sojourns: Table, grid: float) -> pd.DataFrame:
    """By state and time since arrival: `exits`, `events`, and the steps `added` by the censored, who finish theirs."""
    first = sojourns.filter(sojourns.arrival).select("subject", "state", "start")
    first = first.join(cohort.spells.select("subject", "exit", "exit_type"), "subject")
    first = first.mutate(exact=first.exit - first.start, time=_rounded_up(first.exit - first.start, grid))
    query = first.group_by("state", "time").aggregate(
        exits=first.count(),
        events=cohort.ended(first, "event").sum(),
        added=((first.time - first.exact) / SQL.constant(grid)).sum(where=cohort.ended(first, "censored")),
    )
    return executor.fetch("Exits in each step of the grid", query).fillna(0).sort_values(["state", "time"])


def clusters_arriving(executor: Executor, cohort: Cohort, sojourns: Table) -> pd.DataFrame:
    """By state, how many clusters have someone `ever` in it, and someone `starting` in it."""
    first = sojourns.filter(sojourns.arrival).join(cohort.spells.select("subject", "cluster"), "subject")
    earliest = first.group_by("state", "cluster").aggregate(start=first.start.min())
    query = earliest.group_by("state").aggregate(ever=earliest.count(), starting=(earliest.start == 0).sum())
    return executor.fetch("Clusters in each state", query)


class LandmarkCounts:
    """`times` holds, for each state, the sorted times at which its risk set is wanted."""

    def __init__(
        self,
        executor: Executor,
        cohort: Cohort,
        steps: CensoringSteps,
        times: Mapping[int, np.ndarray],
        *,
        read_before: bool,
        grid: float | None,
    ) -> None:
        self._grid = grid
        self._executor, self._cohort, self._steps, self._read_before = executor, cohort, steps, read_before
        self._lookup = StepLookup(executor, "Steps of the survival curves", times, len(times))
        self._times = executor.upload(
            "Times of the survival curves",
            {
                "target": np.concatenate([np.full(len(each), state) for state, each in times.items()]),
                "position": np.concatenate([np.arange(len(each)) + 1 for each in times.values()]),
                "time": np.concatenate(list(times.values())),
            },
        )

    def counts(self, batches: list[np.ndarray], resample: Resample) -> Iterator[pd.DataFrame]:
        """Sums by replicate, target state, `starts_in_state` and position (from 1), a few states at a time."""
        for cells in self._batches_of_cells(batches, resample):
            query = cells.group_by("replicate", "target", "starts_in_state", "position").aggregate(
                subjects=cells.subjects.sum(),
                weight=(cells.weight * cells.factor).sum(),
                square=(cells.square * cells.factor * cells.factor).sum(),
                events=(cells.events * cells.ends).sum(),
                event_weight=(cells.event_weight * cells.factor * cells.ends).sum(),
                largest=(cells.largest * cells.factor).max(),
                undefined=(cells.log_k < LOG_OF_ZERO / 2).sum(),
            )
            yield self._executor.fetch("Weighted counts at the event times", query)

    def influences(self, batches: list[np.ndarray], slopes: pd.DataFrame) -> Iterator[Table]:
        """For each method, the sum of slope x (events - hazard x at risk) by target, horizon and cluster.

        `slopes` has the horizon, and each method's hazard and slope, by target and position. The cluster is called
        `subject`, since blocks are cut by that.
        """
        lookup = self._executor.upload("Slopes of the curves", {name: slopes[name].to_numpy() for name in slopes})
        for cells in self._batches_of_cells(batches, ESTIMATE, ["cluster"]):
            cells = cells.join(lookup, ["target", "position"])
            weighted = {
                method: cells.factor * (cells.event_weight * cells.ends - cells[f"{method}_hazard"] * cells.weight)
                for method in ("smart", "ipcw")
            }
            plain = cells.events * cells.ends - cells.km_hazard * cells.subjects
            query = cells.group_by("target", "horizon", subject="cluster").aggregate(
                smart=(cells.smart_slope * weighted["smart"]).sum(),
                ipcw=(cells.ipcw_slope * weighted["ipcw"] * indicator(cells.starts_in_state)).sum(),
                km=(cells.km_slope * plain * indicator(cells.starts_in_state)).sum(),
            )
            stored = self._executor.store("Influence values by cluster", query.order_by("subject"))
            yield stored
            self._executor.drop(stored)

    def _batches_of_cells(
        self, batches: list[np.ndarray], resample: Resample, by: Sequence[str] = ()
    ) -> Iterator[Table]:
        """`by` are columns of the subjects, whose sums are to be kept apart."""
        executor = self._executor
        curves = self._steps.curves(executor, resample)
        sojourns = self._steps.weighted(executor, curves, resample)
        chosen = executor.upload("States in hand", {"state": batches[0]})
        query = self._spans(self._pieces(sojourns, chosen, by), by)
        for done, states in enumerate(batches):
            executor.upload("States in hand", {"state": states}, over=chosen)
            # Stored, so that the planner knows their number and streams the expansion instead of hashing it.
            spans = executor.store("Sojourns on each arrival's clock", query)
            yield self._cells(spans, curves)
            executor.drop(spans)
            executor.journal.progress("Weighted counts at the event times", done + 1, len(batches))
        executor.drop(curves, sojourns, chosen)

    def _pieces(self, sojourns: Table, chosen: Table, by: Sequence[str]) -> Table:
        """Every sojourn from an arrival on, on that arrival's clock, with the weight it starts with."""
        first = sojourns.filter(sojourns.arrival).semi_join(chosen, "state")
        first = first.select("replicate", "subject", target="state", reached="start", log_reached="log_before").view()
        rows = sojourns.join(first, ["replicate", "subject", sojourns.start >= first.reached])
        rows = rows.join(self._cohort.spells.select("subject", *by), "subject") if by else rows
        if self._grid:
            rows = rows.join(self._cohort.spells.select("subject", last_exit_type="exit_type"), "subject")
        end = _rounded_up(rows.stop - rows.reached, self._grid)
        if self._grid:  # an event belongs to the sojourn that was under way when its step began
            event = among(rows.last_exit_type, self._cohort.exit_types_with("event"))
            event &= end == _rounded_up(rows.exit - rows.reached, self._grid)
        else:
            event = self._cohort.ended(rows, "event")
        rows = rows.select(
            *by,
            "replicate",
            "target",
            "curve",
            "multiplicity",
            starts_in_state=rows.reached == 0,
            offset=_rounded_up(rows.start - rows.reached, self._grid),
            end=end,
            event=event,
            weight=SQL.apply("bounded_exp", rows.log_reached - rows.log_before),
        )
        # An event after the last time that is wanted is no event at that time.
        rows = self._lookup.count(rows, "last", rows.target, rows.end)
        rows = self._lookup.count(rows, "last_before", rows.target, rows.end, before=True)
        event = rows.event & (rows.last > rows.last_before)
        return rows.group_by(*by, "replicate", "target", "starts_in_state", "curve", "offset", "last").aggregate(
            subjects=rows.multiplicity.sum(),
            weight=(rows.multiplicity * rows.weight).sum(),
            square=(rows.multiplicity * rows.weight * rows.weight).sum(),
            largest=rows.weight.max(),
            events=rows.multiplicity.sum(where=event).fill_null(0),
            event_weight=(rows.multiplicity * rows.weight).sum(where=event).fill_null(0),
        )

    def _spans(self, pieces: Table, by: Sequence[str]) -> Table:
        """The run of times, `passed` + 1 to `last`, that each row stands for.

        Pieces that began together share K. So a row holds the sums over all of them that last at least as long.
        """
        together = [pieces[key] for key in (*by, "replicate", "target", "starts_in_state", "curve", "offset")]
        from_the_end = ibis.cumulative_window(group_by=together, order_by=pieces.last.desc())
        pieces = pieces.mutate(
            **{name: pieces[name].sum().over(from_the_end) for name in ("subjects", "weight", "square")},
            largest=pieces.largest.max().over(from_the_end),
            shorter=pieces.last.lead().over(group_by=together, order_by=pieces.last.desc()),
        )
        pieces = self._lookup.count(pieces, "before_start", pieces.target, pieces.offset)
        # A row takes over after the next shorter one's last time. The shortest starts with the sojourns themselves,
        # and the arrival's own sojourn also covers time 0.
        from_start = ibis.ifelse(pieces.offset == 0, 0, pieces.before_start)
        pieces = pieces.mutate(passed=pieces.shorter.fill_null(from_start))
        return pieces.filter(pieces.passed < pieces.last).drop("shorter", "before_start")

    def _cells(self, spans: Table, curves: Table) -> Table:
        cells = spans.mutate(position=ibis.range(spans.passed + 1, spans.last + 1).unnest())
        cells = cells.join(self._times, ["target", "position"])
        length, before = cells.time - cells.offset, self._read_before
        if self._grid and before:  # K when the step began
            steps = (length / SQL.constant(self._grid) - 0.5).floor().cast("float64")
            length, before = steps * SQL.constant(self._grid), False
        cells = self._steps.lookup.count(cells, "step", cells.curve, length, before=before)
        cells = cells.join(curves, ["replicate", "curve", "step"])
        return cells.mutate(factor=SQL.apply("bounded_exp", -cells.log_k), ends=indicator(cells.position == cells.last))
