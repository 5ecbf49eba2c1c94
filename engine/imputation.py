"""--imputation: one analysis of each imputed data set, pooled by Rubin's rules."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from dr_engine.conventions.errors import DataError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.options import AnalysisOptions
from dr_engine.results import citations
from dr_engine.results.findings import Findings, Rows, replicates_by, stacked_weights
from dr_engine.results.headline import CONTRASTS, Headline
from dr_engine.results.pooling import pooled_figure, pooled_rows
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.imputed import imputed_sets
from dr_engine.sql.sources.opening import Sources

_ORIGINAL = "0"  # as mice and Stata number the data before it was imputed
_OF_ONE_FIT = ("covariance", "log_likelihood")  # programs would take these for the pooled estimates'


@dataclass(frozen=True)
class Analysed:
    """A data set's `findings` once they are checked, and the `rows` and `shown` rows before they had intervals."""

    findings: Findings
    rows: Rows
    shown: Rows | None


def read_imputed(
    executor: Executor, sources: Sources, column: str, read: Callable[[Sources], Cohort | None]
) -> dict[str, Cohort]:
    """By the data sets' names.

    Set 0 is left out even if it is accepted, as it is with gaps in later visits. One imputation fewer does no harm.
    """
    journal, sets, cohorts = executor.journal, imputed_sets(executor, sources, column), dict[str, Cohort]()
    of_zero = ""
    if sets.pop(_ORIGINAL, None):
        of_zero = (
            f"The rows where {column} is 0 are left out, since mice and Stata give that number to the data before "
            "imputation. If they are an imputed set, number the sets from 1."
        )
        journal.note(of_zero)
    for name, each in sets.items():
        with journal.repeating(f"In imputation {name}: " if cohorts else ""):
            if cohort := read(each):
                cohorts[name] = cohort
    if len(cohorts) < 2:
        fewer = f"--imputation needs two or more imputed data sets, and column {column!r} tells of fewer."
        raise DataError(f"{fewer} {of_zero}".strip())
    for name, cohort in cohorts.items():
        first = next(iter(cohorts.values()))
        if (cohort.groups, cohort.subgroups) != (first.groups, first.subgroups):
            raise DataError(f"Imputation {name} has other groups or subgroups than the first. Merge the rare ones.")
    return cohorts


def pooled_findings(journal: Journal, sets: Mapping[str, Analysed], options: AnalysisOptions) -> Findings:
    parts, count = [each.findings for each in sets.values()], len(sets)
    first, (rows, shares, partial_rows) = parts[0], pooled_rows([each.rows for each in sets.values()])
    _require_the_same_terms(parts)
    if partial_rows:
        quantities = dict.fromkeys(each.quantity for each in partial_rows)
        journal.warn(f"Some rows of {listing(quantities)} are left out, since not every imputation has them.")
    shown = None
    if first.shown:
        shown, shares, _ = pooled_rows([each.shown or each.rows for each in sets.values()])
    figures = {name: pooled_figure([part.figures.get(name) for part in parts], options.level) for name in first.figures}
    if unpooled := [name for name, figure in figures.items() if not figure]:
        journal.note(f"The plot {listing(unpooled)} cannot be pooled over imputations. To see it, analyse one of them.")
    journal.note("Table 1, the counts and the diagnostic tables are those of the first imputation.")
    weights = {name: each.findings.weights for name, each in sets.items() if each.findings.weights}
    findings = replace(
        first,
        rows=rows,
        shown=shown,
        replicates=replicates_by("imputation", {name: each.findings for name, each in sets.items()}),
        figures={name: figure for name, figure in figures.items() if figure},
        diagnostics={k: v for k, v in first.diagnostics.items() if k not in _OF_ONE_FIT} | {"imputation": shares},
        weights=partial(stacked_weights, weights, "imputation") if len(weights) == count else None,
        no_answer=next((part.no_answer for part in parts if part.no_answer), {}),
        behind={key: min(part.behind.get(key, 0) for part in parts) for key in first.behind},
        methods=[
            *first.methods,
            f"Each of {count} imputed data sets was analysed, and Rubin's (1987) rules pooled them.",
        ],
        citations=[*first.citations, citations.RUBIN],
    )
    share = _share_in_the_answer(Headline(findings, options), shares)
    due = "" if pd.isna(share) else f"; they account for up to {share:.0%} of the answer's variance"
    return replace(findings, facts=[*first.facts, ("Imputations", f"{count}, pooled by Rubin's rules{due}")])


def _require_the_same_terms(parts: Sequence[Findings]) -> None:
    first = parts[0]
    for part in parts:
        if odd := set(part.terms) ^ set(first.terms):
            raise DataError(f"Not every imputation has the term {listing(sorted(odd))}. Merge the rare levels.")
        for name in (name for name in first.knots if part.knots[name] != first.knots[name]):
            raise DataError(
                f"{name} has other knots in each imputation, so its coefficients cannot be pooled. Give the knots in "
                f"place of their number, such as [{', '.join(f'{knot:.4g}' for knot in first.knots[name])}]."
            )


def _share_in_the_answer(headline: Headline, shares: pd.DataFrame) -> float:
    of_method = shares[shares.method == headline.method]
    if headline.is_regression:
        return of_method.share_of_variance[of_method.quantity == "coefficient"].max()
    return of_method.share_of_variance[
        of_method.quantity.isin(("risk", *CONTRASTS)) & (of_method.time == headline.time)
    ].max()
