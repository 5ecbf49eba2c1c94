"""Running an analysis: check the outputs, open the data, compute, check, write, clean up."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.computing import Extras, compute
from dr_engine.conventions.disclosure import WITHHELD, controlled
from dr_engine.conventions.errors import DataError, DrEngineError, ResourceError
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.spelling import spelling
from dr_engine.options import AnalysisOptions
from dr_engine.results import destinations
from dr_engine.results.disclosure.differencing import Ledger, without_counts
from dr_engine.results.findings import Findings
from dr_engine.results.headline import Headline
from dr_engine.results.heterogeneity import forest
from dr_engine.results.names import Names, worded
from dr_engine.results.plain_text import result_text
from dr_engine.results.presentation import Presentation
from dr_engine.results.provenance import command_line, recorded_options
from dr_engine.results.result import Result
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.membership import memberships
from dr_engine.sql.execution.connect import connect, path_in
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.opening import is_path

TellSql = Callable[[str], None] | None


@dataclass(frozen=True)
class Origin:
    """Of a cohort that a study file made: what was said in making it, its attrition, and the command that does so."""

    journal: Journal
    attrition: pd.DataFrame
    command: str


@dataclass(frozen=True)
class Part:
    """An analysis as part of a study, under this `name`, and with any `warning` that the file gives cause for.

    Under --min-cell, the `ledger` decides whether its counts are given, and `counts_said` are those in its messages.
    If it `awaits` a warning from another analysis, the files that would hold that are left for the caller to write.
    """

    name: str
    extras: Extras
    ledger: Ledger
    counts_said: set[str]
    warning: str = ""
    awaits: bool = False


def analyse(
    analysis: str,
    data: Any,
    options: AnalysisOptions,
    tell_sql: TellSql = None,
    origin: Origin | None = None,
    part: Part | None = None,
) -> Result:
    """`tell_sql` is given the queries so far, however the run ends."""
    said = origin.journal if origin else Journal()
    notes, warnings, serious = (
        [*map(spelling().respelled, each)] for each in (said.notes, said.warnings, said.serious)
    )
    journal = Journal(notes, warnings, serious, of_a_study=bool(origin))
    if part and part.warning:
        journal.warn(part.warning)
    data = path_in(data) if isinstance(data, str) and data.startswith("duckdb://") else data
    destinations.check_files(data, options)
    with (
        disclosure_control(options.min_cell),
        machine_faults(),
        connect(data, options, journal) as executor,
        telling_sql(executor, tell_sql),
    ):
        findings, cohort = compute(executor, analysis, data, options, part.extras if part else None)
        if origin:
            findings.diagnostics["attrition"] = origin.attrition
        if part and part.extras.people is not None:
            people = [*(memberships(executor, data, followed=False) if origin else []), *part.extras.people]
            if like := part.ledger.too_like(people):
                findings = without_counts(journal, findings, like, part.counts_said)
            else:
                part.ledger.release(part.name, people)
        findings, names = _in_words(executor.journal, analysis, findings, cohort, options)
        reopen = partial(_live_weights, analysis, data, options, findings.rows.frame())
        result = Result(
            analysis,
            findings,
            names=names,
            options=recorded_options(data, options),
            command=origin.command if origin else command_line(analysis, data, options),
            journal=executor.journal,
            engine=executor.engine,
            sql=executor.sql_text(),
            weights=reopen if findings.weights else None,
            reads_files=all(each is None or is_path(each) for each in (data, *options.tables.values())),
        )
        destinations.write_all(executor, result, findings, options, with_warnings=not (part and part.awaits))
    return result


def _in_words(
    journal: Journal, analysis: str, findings: Findings, cohort: Cohort | None, options: AnalysisOptions
) -> tuple[Findings, Names]:
    names = Names.of(options, findings, cohort)
    if options.by and (plot := forest(Headline(findings, options), names, options.level)):
        findings = replace(findings, figures={"subgroups": plot} | findings.figures, main_plot="subgroups")
    findings = worded(findings, names)
    if options.labels:  # to find those that name nothing
        result_text(Presentation(analysis, findings, names, (), (), (), "", ""), details=True)
    names.warn(journal)
    return findings, names


def _live_weights(analysis: str, data: Any, options: AnalysisOptions, expected: pd.DataFrame) -> Table:
    """Fit again on a connection that stays open for as long as the returned table is in use."""
    unwritten = dict.fromkeys(("output_table", "weights_table", "weights_output"))
    options = replace(options, bootstrap=0, **unwritten)  # type: ignore[arg-type]
    executor = connect(data, options, Journal())
    try:
        with machine_faults():
            findings = compute(executor, analysis, data, options)[0]
            # Without its bootstrap a run has the same estimates, but other contrasts' variances, and so other tests.
            now, expected = (
                each[~each.quantity.str.startswith("heterogeneity")] for each in (findings.rows.frame(), expected)
            )
            if len(now) != len(expected) or not np.allclose(now.estimate, expected.estimate, rtol=1e-6, equal_nan=True):
                raise DataError("The data has changed since this result was computed. Run the analysis again.")
            assert findings.weights
            table = findings.weights().view()
    except BaseException:
        executor.close()
        raise
    weakref.finalize(table.op(), executor.close)
    return table


@contextmanager
def telling_sql(executor: Executor, tell: TellSql) -> Iterator[None]:
    try:
        yield
    finally:
        if tell:
            tell(executor.sql_text())


@contextmanager
def disclosure_control(min_cell: int | None) -> Iterator[None]:
    try:
        with controlled(min_cell):
            yield
    except DrEngineError as fault:
        raise with_way_to_see(fault, min_cell) from None


def with_way_to_see(fault: DrEngineError, min_cell: int | None) -> DrEngineError:
    if min_cell and WITHHELD in str(fault):
        return type(fault)(f"{fault} To see what is withheld, run without --min-cell.")
    return fault


@contextmanager
def machine_faults() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise ResourceError("The machine ran out of memory. Lower --memory-limit and --threads.") from None
    except OSError as fault:
        raise ResourceError(
            f"Cannot read or write {fault.filename or 'a scratch file'}: {fault.strerror or fault}. "
            "Check free space and permissions, or give another --temp-dir."
        ) from None
