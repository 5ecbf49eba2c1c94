"""One group's curves, read at the times asked for. The estimate and each replicate go through here alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dr_engine.analyses.curve import nonparametric
from dr_engine.analyses.curve.nonparametric import Derivative, Variance, Variances
from dr_engine.analyses.curve.options import CurveOptions
from dr_engine.analyses.curve.risk_table import RiskTable
from dr_engine.conventions.option_fields import label
from dr_engine.conventions.times import same_time
from dr_engine.inference.intervals import critical_value, wald
from dr_engine.inference.product_limit import just_before
from dr_engine.sql.risk_sets.event_counts import ENTRY


@dataclass(frozen=True)
class Summary:
    """`variance` is None for a count. `bounds` replaces the interval that a variance would give."""

    method: str
    quantity: str
    time: Any
    value: np.ndarray
    variance: Any = None
    scale: str = "plain"
    term: str = ""
    bounds: tuple[float, float] | None = None
    eventless: Any = False  # for a restricted mean: whether there has been no event by each time
    signed: bool = False  # and whether it can be negative, which leaves a ratio no meaning
    derivative: Derivative | None = None


@dataclass(frozen=True)
class Summariser:
    """`causes` names each kind of event, that of interest first; `breaks` are the life table's interval ends.

    A whole curve has the times `marks` besides those of exits.
    """

    options: CurveOptions
    methods: Sequence[str]
    causes: dict[str, list[int]]
    horizon: float
    breaks: np.ndarray
    marks: Sequence[float] = ()

    @property
    def _risk_scale(self) -> str:
        return "risk" if self.options.ci == "log-log" else self.options.ci

    def summaries(self, table: RiskTable, at: np.ndarray | None, variances: Variances) -> list[Summary]:
        """At the times `at`, or at every time of exit."""
        read_off: list[Summary] = []
        for method in self.methods:
            if method == "life-table":
                read_off += self._life_table(table)
            else:
                read_off += self._product_limit(method, table, at, variances)
        return read_off

    def incidence_quantiles(self, table: RiskTable, variances: Variances) -> list[Summary]:
        """The times by which the risk of the event of interest reaches a half, and each of --quantiles."""
        if not (self.options.quantiles and "aalen-johansen" in self.methods):
            return []
        cause, *others = self.causes.values()
        risk = nonparametric.aalen_johansen(table, cause, [e for each in others for e in each], variances.incidence)
        return list(self._quantiles("aalen-johansen", table, risk))

    def _product_limit(
        self, method: str, table: RiskTable, at: np.ndarray | None, variances: Variances
    ) -> Iterator[Summary]:
        variance = variances.km
        where = table.position(np.array(self.marks) if at is None else at)
        if at is None:
            where = np.union1d(where, np.flatnonzero(table.rows_ended[:ENTRY].any(0)))
        times, scale = table.times[where] if at is None else at, self.options.ci
        causes = self.causes if method == "aalen-johansen" else {"": next(iter(self.causes.values()))}
        events = [exit_type for cause in causes.values() for exit_type in cause]
        empty = np.where(table.followed(events), 0, np.nan)

        def read(name: str, quantity: str, curve: nonparametric.Curve, scale: str, term: str = "") -> Summary:
            value, spread = (curve.value + empty)[where], curve.variance[where]
            return Summary(name, quantity, times, value, spread, scale, term, derivative=curve.derivative)

        for term, cause in causes.items() if method == "aalen-johansen" else ():
            others = [exit_type for exit_type in events if exit_type not in cause]
            incidence = nonparametric.aalen_johansen(table, cause, others, variances.incidence)
            yield read(method, "risk", incidence, self._risk_scale, term)
        survival = nonparametric.kaplan_meier(table, events, variance if method == "km" else variances.all_causes)
        yield read(method, "survival", survival, scale)
        for term, cause in causes.items():
            hazard = nonparametric.nelson_aalen(table, cause, variance if self.options.robust else None)
            yield read("nelson-aalen" if method == "km" else method, "cumulative_hazard", hazard, "log", term)
            if at is None:
                yield Summary(method, "hazard", times, table.hazard(cause)[where], term=term)
        if method == "km":
            if at is None:
                yield Summary(method, "mass", times, (just_before(survival.value, 1.0) - survival.value)[where])
            yield from self._quantiles("km", table, survival)
            yield from self._means(table, events, empty, at, variance)
        yield from self._counts(method, table, causes, where, times)

    def _counts(
        self, method: str, table: RiskTable, causes: dict[str, list[int]], where: np.ndarray, times: np.ndarray
    ) -> Iterator[Summary]:
        """Those at risk at each time, and the events and censorings since the time before."""

        def since_last(exit_types: list[int]) -> np.ndarray:
            return np.diff(np.cumsum(table.events(exit_types))[where], prepend=0)

        events = [exit_type for cause in causes.values() for exit_type in cause]
        yield Summary(method, "at_risk", times, table.number_at_risk()[where])
        for term, cause in causes.items():
            yield Summary(method, "events", times, since_last(cause), term=term)
        yield Summary(
            method, "censored", times, since_last([e for e in range(len(table.ended) - 1) if e not in events])
        )

    def _quantiles(self, method: str, table: RiskTable, curve: nonparametric.Curve) -> Iterator[Summary]:
        """Brookmeyer and Crowley's interval: the times at which the pointwise limits cross the level."""
        seen = table.rows_at_risk > 0
        z = critical_value(self.options.level)
        if method == "km":
            band = wald(curve.value, np.sqrt(curve.variance), z, self.options.ci)
        else:
            band = wald(curve.value, np.sqrt(curve.variance), z, self._risk_scale).complement()
        for share in dict.fromkeys((0.5, *self.options.quantiles)):
            value, lower, upper = (
                nonparametric.quantile(table.times[seen], falling[seen], share)
                for falling in (band.value, band.lower, band.upper)
            )
            quantity, term = ("median", "") if share == 0.5 else ("quantile", label(share))
            yield Summary(method, quantity, np.nan, np.array([value]), np.nan, term=term, bounds=(lower, upper))

    def _means(
        self, table: RiskTable, events: list[int], empty: np.ndarray, at: np.ndarray | None, variance: Variance
    ) -> Iterator[Summary]:
        times = np.unique([self.horizon, *(() if at is None else at[at > table.times[0]])])
        area = nonparametric.mean_after(table, events, variance)
        # Where follow-up begins before 0, the mean is still that of the time itself.
        start = table.times[0] if self.options.from_time is None else 0.0
        where = table.position(times)
        yield Summary(
            "km",
            "rmst",
            times,
            (start + area.value + empty)[where],
            area.variance[where],
            eventless=np.cumsum(table.events(events))[where] == 0,
            signed=start < 0,
            derivative=area.derivative,
        )
        if at is not None and len(starts := at[at < self.horizon]):
            end, alive = table.position(np.array(self.horizon)), np.cumprod(1 - table.hazard(events)) > 0
            firsts = table.position(starts)
            means = (nonparametric.mean_after(table, events, variance, first) for first in firsts)
            at_end = np.array([(mean.value[end], mean.variance[end]) for mean in means])
            at_end[~alive[firsts]] = np.nan
            yield Summary("km", "mean_residual_life", starts, at_end[:, 0] + empty[end], at_end[:, 1])

    def _life_table(self, table: RiskTable) -> list[Summary]:
        where, events = table.position(self.breaks), next(iter(self.causes.values()))
        others = [exit_type for exit_type in range(len(table.ended) - 1) if exit_type not in events]
        died, withdrawn = (np.diff(np.cumsum(table.events(each))[where], prepend=0) for each in (events, others))
        entering = np.append(table.at_risk, 0)[np.append(0, where[:-1] + 1)]
        entering[0] = table.ended[:ENTRY].sum()
        return life_table_summaries(self.options, self.breaks, entering, died, withdrawn)


def life_table_summaries(
    options: CurveOptions, ends: np.ndarray, entering: np.ndarray, events: np.ndarray, withdrawn: np.ndarray
) -> list[Summary]:
    kept = same_time(ends[:, None], np.array(options.at)).any(1) if options.at else slice(None)
    valid = np.nan if options.robust else 1.0
    curves = nonparametric.life_table(entering, events, withdrawn)
    counts = {"at_risk": entering, "events": events, "censored": withdrawn}
    return [
        *(
            Summary("life-table", quantity, ends[kept], curve.value[kept], valid * curve.variance[kept], options.ci)
            for quantity, curve in curves.items()
        ),
        *(Summary("life-table", quantity, ends[kept], values[kept]) for quantity, values in counts.items()),
    ]
