"""`curve`, from options to findings."""

from functools import partial

import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.curves import description
from dr_engine.curves.counts_table import analyse_counts, check_interval_ends
from dr_engine.curves.logrank import logrank
from dr_engine.curves.reporting import report
from dr_engine.curves.risk_table import RiskTable, risk_table, with_times
from dr_engine.curves.summaries import Summariser, Summary
from dr_engine.curves.variance import Variance, Variances, greenwood, jackknife
from dr_engine.inference.contrasts import Reporter, reference_position
from dr_engine.inference.intervals import Estimate, chi_square_tail
from dr_engine.options import CurveOptions
from dr_engine.results.figures import round_times
from dr_engine.results.findings import Findings, Rows, compared_as_they_are
from dr_engine.sql import limits
from dr_engine.sql.cohort.cohort import Cohort, Needs
from dr_engine.sql.cohort.reading import read_cohort
from dr_engine.sql.errors import DataError, EstimationError, OptionError, listing
from dr_engine.sql.event_counts import ENTRY, at_risk_after, entry_sums, event_counts
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.resampling import resamples, with_copies
from dr_engine.sql.sources.opening import Sources
from dr_engine.sql.times import merge_ties

_RESAMPLED_ROWS = 2_000_000


def analyse(executor: Executor, sources: Sources, options: CurveOptions) -> Findings:
    if options.events:
        return analyse_counts(executor, sources.subjects, options)
    if options.bootstrap and (not (options.at or options.intervals) or options.weight_type == "frequency"):
        raise OptionError("--bootstrap needs --at, and one row per subject instead of frequency weights.")
    if min((*options.at, options.horizon or np.inf)) < (options.from_time or 0):
        raise OptionError("--at and --horizon cannot be before --from-time. Move one of them.")
    numbers = {"weight": (options.weights, "--weights")} if options.weights else {}
    needs = Needs(
        "curve",
        (),
        options.strata,
        options.group,
        numbers,
        interrupted=True,
        layout="stored" if options.bootstrap else "collapsed",
        frequencies=options.weight_type == "frequency",
    )
    return _Curves(executor, read_cohort(executor, sources, options, needs), options).findings()


class _Curves:
    def __init__(self, executor: Executor, cohort: Cohort, options: CurveOptions) -> None:
        self.executor, self.cohort, self.options, self.journal = executor, cohort, options, executor.journal
        competing = cohort.endings_with("competing")
        default = "life-table" if options.intervals else "aalen-johansen" if competing else "km"
        self.methods = options.method or (default,)
        self.entries = bool(options.start) or options.from_time is not None
        self.strata = [cohort.variables[name].key for name in options.strata]
        self.spells = self._weighted_spells()
        self.counts = self._counts(with_copies(self.spells, None), ["group", *self.strata])
        self.parts = [self.counts[self.counts.group == g] for g in range(len(cohort.groups))]
        for name, part in zip(cohort.groups, self.parts, strict=True):
            if part.empty:
                raise EstimationError(f"Nobody{self._in(name)} is at risk. Check --from-time and the weights.")

        self.start = float(self.counts.tied.min()) if self.entries else 0.0
        self.origin = options.from_time or 0.0
        shortest = min(float(part.tied.max()) for part in self.parts)
        horizon = options.horizon or (options.at[-1] if options.at else shortest)
        events = cohort.endings_with("event")
        causes = {",".join(cohort.endings[e].code for e in events) or listing(options.cause or "1"): events}
        causes |= {cohort.endings[e].code: [e] for e in competing}
        self.summariser = Summariser(options, self.methods, causes, horizon, self._breaks())
        self.ticks = round_times(float(self.counts.tied.max()), self.start)
        self.extra = np.array([self.origin, horizon, *options.at, *self.ticks, *self.summariser.breaks])
        self.tables = [self._table(part) for part in self.parts]

    def findings(self) -> Findings:
        options, cohort = self.options, self.cohort
        subject = "the risk of each kind of event" if "aalen-johansen" in self.methods else "survival"
        by_group = f" in each group of {options.group}" if options.group else ""
        findings = Findings(f"How does {subject} change over time{by_group}?", cohort.flow, cohort.endings)
        description.add_methods(findings, options, self.methods)
        if options.group:
            findings.caveat = compared_as_they_are(options.group)
        if "km" in self.methods:
            findings.facts.append(("Restriction", f"mean residual life runs to {self.summariser.horizon:g}"))
        reference = reference_position(options.reference, cohort.groups, cohort.group_codes)
        reporter = Reporter(findings.rows, options.level, cohort.groups, reference)

        whole, independent = self._summaries(None), not cohort.interrupted
        late = [self._late_summaries(table, self._variances(g)) for g, table in enumerate(self.tables)]
        replicates = None
        if options.at or options.bootstrap:
            at = np.array(options.at) if options.at else self.summariser.breaks
            replicates = self._replicates(at) if options.bootstrap else None
            report(reporter, self._summaries(at), replicates, shared_times=True, independent=independent)
        else:
            report(reporter, whole, shared_times=False, independent=independent)
            short = Reporter(Rows(), options.level, cohort.groups, reference)
            grid = self.ticks[self.ticks > self.start] if len(self.ticks) > 1 else self.ticks
            findings.shown = report(short, self._summaries(grid), shared_times=False, independent=independent)
        self._logrank(findings)
        if late[0]:  # after the rows of earlier releases
            report(reporter, late, replicates and [each[-len(late[0]) :] for each in replicates], shared_times=False)
            if findings.shown:
                report(short, late, shared_times=False)
        self._warn()
        reporter.warn(self.journal, findings.diagnostics)
        findings.figures = description.figures(options, cohort.groups, self.tables, whole, self.ticks, self.start)
        return findings

    def _in(self, group: str) -> str:
        return f" in group {group}" if group else ""

    def _weighted_spells(self) -> Table:
        spells, options = self.cohort.spells, self.options
        if options.from_time is not None:
            spells = at_risk_after(spells, options.from_time)
        if not options.weights:
            return spells.mutate(weight=SQL.constant(1.0), square=SQL.constant(1.0))
        spells = spells.filter(spells.weight > 0)
        return spells.mutate(square=spells.weight * (spells.weight if options.weight_type == "sampling" else 1))

    def _counts(self, spells: Table, keys: list[str]) -> pd.DataFrame:
        counts = event_counts(self.executor, spells, keys, entries=self.entries)
        times, position = merge_ties(counts.time.to_numpy())
        return counts.assign(tied=times[position])

    def _table(self, counts: pd.DataFrame) -> RiskTable:
        return risk_table(counts, with_times(np.unique(counts.tied), self.extra), len(self.cohort.endings))

    def _breaks(self) -> np.ndarray:
        given = np.array([time for time in self.options.intervals if time > self.origin])
        if not self.options.intervals:
            return given
        if self.cohort.delayed or self.cohort.interrupted:
            raise DataError("A life table cannot handle delayed entry or gaps. Use --method km, without --intervals.")
        if len(self.options.intervals) == 1 and self.options.intervals[0] > 0:
            width = self.options.intervals[0]
            count = max(1, np.ceil((self.counts.tied.max() - self.origin) / width * (1 - 1e-8)))
            if count > limits.PERIODS:
                raise OptionError(f"--intervals {width:g} makes more than the limit of {limits.PERIODS:,} intervals.")
            given = self.origin + width * np.arange(1, count + 1)
        if not len(given):
            raise OptionError("--intervals needs a width, or interval ends after the start of the curve.")
        check_interval_ends(given, self.options)
        return given

    def _summaries(self, at: np.ndarray | None) -> list[list[Summary]]:
        return [self.summariser.summaries(table, at, self._variances(g)) for g, table in enumerate(self.tables)]

    def _late_summaries(self, table: RiskTable, variances: Variances) -> list[Summary]:
        wanted = self.options.quantiles and "aalen-johansen" in self.methods
        return self.summariser.incidence_quantiles(table, variances) if wanted else []

    def _variances(self, group: int) -> Variances:
        sampling, cohort = self.options.weight_type == "sampling", self.cohort
        robust: Variance = partial(jackknife, entry_sums=partial(self._entry_sums, group) if cohort.delayed else None)
        if cohort.interrupted:
            robust = self._unavailable
        if sampling:
            return Variances(robust, robust, robust)
        if cohort.delayed:
            return Variances(greenwood, robust, greenwood if cohort.interrupted else robust)
        return Variances()  # Greenwood's formula is then the jackknife

    def _unavailable(self, table: RiskTable, _: object) -> np.ndarray:
        if not self.options.bootstrap:
            self.journal.warn(
                "Some subjects have several separate spells, for which the jackknife variance is not available. "
                "Use --bootstrap, with --at, for those intervals."
            )
        return np.full(len(table.times), np.nan)

    def _entry_sums(self, group: int, table: RiskTable, values: np.ndarray) -> np.ndarray:
        part = self.parts[group]
        tied = part.groupby("time").tied.first()
        entries = part.time[part.ending == ENTRY].unique()
        at_entry = values[:, np.searchsorted(table.times, tied[entries])].T
        sums = entry_sums(
            self.executor, with_copies(self.spells.filter(self.spells.group == group), None), entries, at_entry
        )
        found = np.zeros((len(table.ended) - 1, len(table.times), 2))
        np.add.at(
            found, (sums.ending, np.searchsorted(table.times, tied[sums.time])), sums[["value0", "value1"]].to_numpy()
        )
        return found.transpose(2, 0, 1)

    def _replicates(self, at: np.ndarray) -> list[list[np.ndarray]]:
        options, cohort = self.options, self.cohort
        values: list[list[list[np.ndarray]]] = [[] for _ in cohort.groups]
        batch = _RESAMPLED_ROWS // cohort.size
        for copies, size in resamples(
            self.executor, cohort.spells, cohort.pools, options.seed, options.bootstrap, batch
        ):
            counts = self._counts(with_copies(self.spells, copies), ["replicate", "group"])
            rows = counts.groupby(["replicate", "group"]).indices
            for replicate, group in np.ndindex(size, len(values)):
                table = self._table(counts.iloc[rows.get((replicate, group), [])])
                summaries = self.summariser.summaries(table, at, Variances()) + self._late_summaries(table, Variances())
                values[group].append([each.value for each in summaries])
        return [[np.array(same) for same in zip(*group, strict=True)] for group in values]

    def _logrank(self, findings: Findings) -> None:
        cohort, options = self.cohort, self.options
        if len(cohort.groups) < 2:
            return
        if options.weight_type == "sampling":
            self.journal.note("The log-rank test is not valid under sampling weights, and is left out.")
            return
        causes = self.summariser.causes
        if "aalen-johansen" not in self.methods or len(causes) == 1:
            causes = {"": next(iter(causes.values()))}
        tables = []
        for term, events in causes.items():
            statistic, degrees, observed, expected = logrank(
                self.counts, self.strata, len(cohort.groups), len(cohort.endings), events
            )
            test = Estimate(statistic, p_value=chi_square_tail(statistic, degrees))
            for rows in filter(None, (findings.rows, findings.shown)):
                rows.add(self.methods[0], "logrank", test, term=term)
            tables.append(
                pd.DataFrame(
                    {
                        "cause": term,
                        "group": cohort.groups,
                        "observed": observed,
                        "expected": expected,
                        "degrees": degrees,
                    }
                )
            )
        findings.diagnostics["logrank"] = pd.concat(tables, ignore_index=True)
        within = f", stratified by {listing(options.strata)}" if options.strata else ""
        findings.methods.append(
            f"Groups were compared by the log-rank test{' of each cause' * (len(causes) > 1)}{within}."
        )

    def _warn(self) -> None:
        options, events = self.options, [e for cause in self.summariser.causes.values() for e in cause]
        if self.cohort.endings_with("competing") and set(self.methods) - {"aalen-johansen"}:
            self.journal.warn(
                "Events compete, and km and the life table treat the other causes as censoring: 1 - survival "
                "overstates the risk. Use --method "
                f"aalen-johansen{', without --intervals' if options.intervals else ''}."
            )
        if options.quantiles and set(self.methods) == {"life-table"}:
            self.journal.warn("--quantiles is not used: a life table has none. Use --method life-table,km.")
        if options.horizon and "km" not in self.methods:
            self.journal.warn("--horizon is not used: only km has restricted means. Add km to --method.")
        if options.weight_type == "sampling" and "life-table" in self.methods and not options.bootstrap:
            self.journal.warn("Under sampling weights a life table has intervals only with --bootstrap.")
        if self.cohort.interrupted and options.group and not options.bootstrap:
            self.journal.note(
                "A subject has several spells, so contrasts have intervals only with --bootstrap and --at."
            )
        asked = np.array([self.summariser.horizon, *options.at, *self.summariser.breaks[:-1]])
        for name, table, part in zip(self.cohort.groups, self.tables, self.parts, strict=True):
            if not table.followed(events)[table.position(asked)].all():
                self.journal.warn(
                    f"Follow-up{self._in(name)} ends at {part.tied.max():g}; estimates beyond it are empty."
                )
            entering, staying = table.rows_ended[ENTRY], table.rows_at_risk - table.rows_ended[:ENTRY].sum(0)
            yet_to_enter = np.cumsum(entering[::-1])[::-1] > 0
            emptied = (
                (table.rows_at_risk > 0)
                & (staying == 0)
                & yet_to_enter
                & ((entering == 0) | (table.hazard(events) == 1))
            )
            if emptied.any():
                first, last = np.flatnonzero(emptied)[[0, -1]]
                self.journal.warn(
                    f"The risk set{self._in(name)} empties at {table.times[first]:g}, before others enter, so the "
                    "curve after that is not identified. Start later, with --from-time "
                    f"{table.times[last + np.argmax(entering[last:] > 0)]:.10g}."
                )
