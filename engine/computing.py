"""From the data to checked findings: once, or in each subgroup and imputed data set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dr_engine.analyses.catalogue import ANALYSES, Steps
from dr_engine.checks.listed import checked
from dr_engine.conventions.errors import EstimationError
from dr_engine.conventions.schedule import CHOOSE, REPORT
from dr_engine.imputation import Analysed, pooled_findings, read_imputed
from dr_engine.model_form.adapted import Adapted, add_selection, with_candidates_named, without_candidates
from dr_engine.options import AdaptingOptions, AnalysisOptions
from dr_engine.results import destinations
from dr_engine.results.disclosure.protection import protected, with_released_counts
from dr_engine.results.findings import Findings
from dr_engine.results.table_one import table_one, usual_columns
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.membership import Membership, everyone_in, memberships_in
from dr_engine.sql.cohort.table_one_sums import members_of
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.opening import Sources, open_sources
from dr_engine.sql.sources.row_counts import RowCounts
from dr_engine.subgroups import by_subgroup


@dataclass
class Extras:
    """What a study asks of an analysis besides its result.

    `described` are the columns for Table 1 if the options name none; if it is empty, those of the models. The sources'
    `rows`, and the sets of `people` that the result counts, are filled in if they are there.
    """

    described: Sequence[str] | None = None
    rows: RowCounts | None = None
    people: list[Membership] | None = None


def compute(
    executor: Executor, analysis: str, data: Any, options: AnalysisOptions, extras: Extras | None = None
) -> tuple[Findings, Cohort | None]:
    """The cohort is the first imputation's, if there are several. A table of counts has none."""
    journal, entry, extras = executor.journal, ANALYSES[analysis], extras or Extras()
    journal.plan(entry.plan(options))
    sources = open_sources(executor, data, options, writable=bool(destinations.tables_of(options)), rows=extras.rows)
    destinations.check_tables(executor, data, options)
    if isinstance(options, AdaptingOptions):
        options = with_candidates_named(options, sources)
    steps = entry.load()
    shown_as: dict[str, str] = {}
    if unasked := extras.described is not None and not options.describe:
        modelled = steps.columns(sources, options) if steps.columns else []
        described, shown_as = usual_columns(extras.described or [], modelled, sources, options)
        options = replace(options, describe=described)
    run = _Run(executor, sources, steps, options, next(iter(entry.usual)), extras.people, unasked)

    # Blocks already run on every core, so BLAS threads would only compete with them. Undefined values
    # are NaN by design, and each analysis reports them.
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        try:
            cohorts: Mapping[str, Any]
            if column := getattr(options, "imputation", None):
                cohorts = read_imputed(
                    executor, sources, column, lambda one_set: steps.read(executor, one_set, options)
                )
            else:
                cohorts = {"": steps.read(executor, sources, options)}
            cohort = next(iter(cohorts.values()))
            if (repeats := len(cohorts) * (len(cohort.subgroups) if cohort and options.by else 1)) > 1:
                journal.plan(entry.plan(options, repeats))
            if cohort and options.by:
                run.note_people(cohort)
                findings = with_released_counts(by_subgroup(executor, cohorts, options, run.findings))
            else:
                findings = run.findings(cohorts)
        except EstimationError as fault:  # there will be no result to hold the warnings, and one may name the cause
            earlier = "".join(f" Earlier warning: {warning}" for warning in journal.warnings)
            raise EstimationError(f"{fault}{earlier}") from None
    if shown_as and (table := findings.diagnostics.get("description")) is not None:
        table["column"] = [shown_as.get(name, name) for name in table.column]
    if cohort and cohort.dropped is not None:
        findings.diagnostics["dropped"] = cohort.dropped
    return findings, cohort


@dataclass(frozen=True)
class _Run:
    executor: Executor
    sources: Sources
    steps: Steps
    options: AnalysisOptions
    first_step: str
    people: list[Membership] | None
    describes_unasked: bool

    def note_people(self, cohort: Cohort, findings: Findings | None = None) -> None:
        """Everyone in the cohort; or given its `findings`, those who are followed, in all and by group."""
        if (people := self.people) is None:
            return
        rows = findings.members() if findings and findings.members else everyone_in(cohort)
        if findings:
            people += memberships_in(self.executor, cohort, rows, followed=True, by_group=True)
            rows = findings.entrants() if findings.entrants else rows
        people += memberships_in(self.executor, cohort, rows, followed=bool(findings))

    def findings(self, cohorts: Mapping[str, Cohort | None]) -> Findings:
        """Of one subgroup, or of everyone. Later imputations keep the terms that --adapt chooses in the first."""
        executor, journal, options, cohort = (
            self.executor,
            self.executor.journal,
            self.options,
            next(iter(cohorts.values())),
        )
        if cohort:
            self.note_people(cohort)
        adapted, sets = self._adapted(cohort), dict[str, Analysed]()
        for name, each in cohorts.items():
            with journal.repeating(f"In imputation {name}: " if sets else ""):
                sets[name] = self._analysed(each, adapted)
        findings = pooled_findings(journal, sets, options) if len(sets) > 1 else sets[""].findings
        if adapted.selection:
            add_selection(findings, adapted.selection)
        if cohort:
            self.note_people(cohort, findings)
        elif self.people is not None:
            self.people.append(Membership(int(findings.flow[-1][1]), followed=True))
        findings = protected(journal, findings, getattr(options, "at", ())) if options.min_cell else findings
        if cohort and cohort.described:
            members = findings.members() if findings.members else members_of(cohort)
            findings.diagnostics["description"] = table_one(
                executor, cohort.described, members, findings.comparison, unasked=self.describes_unasked
            )
        return findings

    def _adapted(self, cohort: Cohort | None) -> Adapted:
        if not (cohort and self.steps.adapt and getattr(self.options, "adapts", False)):
            return Adapted(self.options)
        self.executor.journal.begin(CHOOSE)
        with self.executor.scratch_freed():
            return self.steps.adapt(self.executor, self.sources, cohort, self.options)

    def _analysed(self, cohort: Cohort | None, adapted: Adapted) -> Analysed:
        journal, options = self.executor.journal, adapted.options
        offered = getattr(self.options, "candidates", ())
        if cohort and self.steps.columns and offered:
            cohort = without_candidates(cohort, self.steps.columns(self.sources, options))
        journal.begin(self.first_step)
        try:
            findings = self.steps.analyse(self.executor, self.sources, cohort, options)
        finally:  # also where a subgroup fails, and the next goes on
            journal.begin(REPORT)
        return Analysed(checked(journal, findings, cohort, self.options), findings.rows, findings.shown)
