"""The public functions. Each imports its machinery only when it is called."""

import inspect
import os
from collections.abc import Callable
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypeVar

from dr_engine.analyses.catalogue import ANALYSES
from dr_engine.cohorts.options import CohortOptions, RunOptions

if TYPE_CHECKING:
    import pandas as pd

    from dr_engine.cohorts.making import CohortTables
    from dr_engine.results.result import Result

Function = TypeVar("Function", bound=Callable[..., Any])


def _with_options(function: Function) -> Function:
    """Show an analysis's options in its function's signature and docstring."""
    declared = fields(ANALYSES[function.__name__].options)
    signature = inspect.signature(function)
    keywords = [inspect.Parameter(f.name, inspect.Parameter.KEYWORD_ONLY, default=f.default) for f in declared]
    function.__signature__ = signature.replace(parameters=[signature.parameters["data"], *keywords])  # type: ignore[attr-defined]
    described = "\n".join(f"{each.name}\n    {each.metadata['about']}" for each in declared)
    function.__doc__ = (
        f"{inspect.cleandoc(function.__doc__ or '')}\n\nParameters\n----------\ndata\n    A file, folder, glob "
        f"or database URL; an Ibis table; or a pandas, Polars, Arrow or PySpark frame.\n{described}\n"
    )
    return function


def _analyse(analysis: str, data: Any, given: dict[str, Any]) -> "Result":
    options = ANALYSES[analysis].options.read(given)
    from dr_engine.runner import analyse

    return analyse(analysis, data, options)


@_with_options
def estimate(data: Any, **options: Any) -> "Result":
    """Risk by group when censoring depends on time-varying covariates.

    Follow-up is cut into periods (start, stop], and an event precedes a censoring in the same period.
    The headline `aipcw` is consistent if the censoring model is right, or the event and covariate models
    are. `tmle` needs no covariate model, so prefer it when time-varying covariates are many or awkward. `dr` is the
    estimator of Kawahara, Shinozaki and Matsuyama (2020).
    """
    return _analyse("estimate", data, options)


@_with_options
def curve(data: Any, **options: Any) -> "Result":
    """Kaplan–Meier, Nelson–Aalen, life-table and Aalen–Johansen curves, with their summaries and tests.

    An event precedes a censoring at the same time, and a subject is at risk on (entry, exit].
    """
    return _analyse("curve", data, options)


@_with_options
def cox(data: Any, **options: Any) -> "Result":
    """Cox regression, also for right-truncated data (Vakulenko-Lagun, Mandel and Betensky, 2019).

    Competing events are treated as censoring, so the fit is cause-specific, unless `fine_gray` is set.
    """
    return _analyse("cox", data, options)


@_with_options
def ate(data: Any, **options: Any) -> "Result":
    """Average treatment effect on risk, with censoring and competing risks (Ozenne et al., 2020).

    Standard errors run through every model fit. An event precedes a censoring at the same time.
    """
    return _analyse("ate", data, options)


@_with_options
def landmark(data: Any, **options: Any) -> "Result":
    """Survival from first reaching a state, when censoring depends on the state (SmartKM).

    A state measured at time t applies after t, and an event precedes a censoring at the same time.
    """
    return _analyse("landmark", data, options)


@_with_options
def emulate(data: Any, **options: Any) -> "Result":
    """Risk under treatment strategies, as in a target trial, with time-varying confounding and censoring.

    Every eligible subject is cloned into every strategy, and a clone leaves at the start of the first period that
    breaks it. A period's treatment is decided after its covariates. The headline `tmle` is consistent if the treatment
    and censoring models are right, or the outcome regressions are.
    """
    return _analyse("emulate", data, options)


def simulate(
    study: str, *, output: str | os.PathLike[str], subjects: int = 5_000, seed: int = 1, format: str = "csv"
) -> "pd.DataFrame":
    """Write a simulation study's data to the folder `output`, and return its true values.

    `study` is trial, trial-30, trial-20, trial-10, harsh, harsh-competing, prevention, registry, waitlist,
    waitlist-mixed, truncated, therapy, crossover, delayed, bystanders, referral, inert or claims.
    `format` is csv or parquet.
    """
    from dr_engine.studies.writing import write_study

    return write_study(study, output, subjects, seed, format)


def run(
    file: str | os.PathLike[str],
    *,
    min_cell: int | None = None,
    memory_limit: str | None = None,
    threads: int | None = None,
    temp_dir: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    tables: str | os.PathLike[str] | None = None,
) -> dict[str, "Result"]:
    """Run the analyses and variants of a TOML file, and return their results by name.

    A study file's cohort is made once, for those that have no data of their own. These options go before the file's.
    `report` is one HTML page of them all, and `tables` a folder for its tables and figures. With either, or with
    variants or negative controls, an analysis that fails does not stop the others: the error is raised at the end, and
    its `results` has those that were found.
    """
    from dr_engine.analysis_file import read_analysis_file
    from dr_engine.running import Run

    given = {"min_cell": min_cell, "memory_limit": memory_limit, "threads": threads, "temp_dir": temp_dir}
    running = Run(read_analysis_file(file, RunOptions.read(given | {"report": report, "tables": tables})))
    if running.needs_cohorts:
        running.make_cohorts()
    for job in running.order:
        running.analyse(job)
    running.write_report()
    if failure := running.finished.failure:
        raise failure
    return running.finished.results


def cohort(
    file: str | os.PathLike[str],
    *,
    output: str | os.PathLike[str] | None = None,
    format: str | None = None,
    output_schema: str | None = None,
    if_exists: str = "refuse",
    min_cell: int | None = None,
    memory_limit: str | None = None,
    threads: int | None = None,
    temp_dir: str | os.PathLike[str] | None = None,
) -> "CohortTables":
    """Make a study file's cohort from a registry's own tables.

    Returns `subjects`, `visits` and `attrition` as lazy Ibis tables, by name or as attributes, with the `warnings` and
    `notes`. They are also written to the folder `output`, in the `format` parquet or csv, or to `output_schema`.
    """
    from dr_engine.analysis_file import read_analysis_file
    from dr_engine.running import cohort_of

    given = {"output": output, "format": format, "output_schema": output_schema, "if_exists": if_exists}
    machine = {"min_cell": min_cell, "memory_limit": memory_limit, "threads": threads, "temp_dir": temp_dir}
    return cohort_of(read_analysis_file(file, CohortOptions.read(given | machine))).tables
