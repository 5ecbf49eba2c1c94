"""--by: one analysis in each subgroup, and their findings as one."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import min_cell
from dr_engine.conventions.errors import DataError, EstimationError, OptionError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.wording import placeholder
from dr_engine.options import AnalysisOptions
from dr_engine.results.disclosure.rounding import significant
from dr_engine.results.figures import Curves, Figure, Surface, panels_of
from dr_engine.results.findings import Comparison, Findings, Rows, replicates_by, stacked_weights
from dr_engine.results.heterogeneity import heterogeneity
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.cohort.subgroup_cohorts import share_clusters, subgroup_of
from dr_engine.sql.cohort.table_one_sums import last_time
from dr_engine.sql.execution.executor import Executor


def by_subgroup(
    executor: Executor,
    cohorts: Mapping[str, Cohort],
    options: AnalysisOptions,
    analyse: Callable[[Mapping[str, Cohort]], Findings],
) -> Findings:
    """A subgroup that the data cannot support is reported, and the others go on. Each imputation has a cohort."""
    journal, parts, faults = executor.journal, {}, {}
    cohorts = {key: replace(each, whole_end=last_time(executor, each)) for key, each in cohorts.items()}
    cohort = next(iter(cohorts.values()))
    weights, cluster = getattr(options, "weights", None), getattr(options, "cluster", None)
    prefixes = {name: f"Where {options.by} is {name}: " for name in cohort.subgroups}
    for position, name in enumerate(cohort.subgroups):
        journal.prefix = prefixes[name]
        try:
            parts[name] = analyse(
                {key: subgroup_of(executor, each, position, weights, cluster) for key, each in cohorts.items()}
            )
        except (DataError, EstimationError, OptionError) as fault:
            journal.warn(f"there are no estimates. {fault}")
            faults[name] = fault
        finally:
            journal.prefix = ""
    if not parts:
        journal.warnings = [each for each in journal.warnings if not each.startswith(tuple(prefixes.values()))]
        name, first = next(iter(faults.items()))
        raise type(first)(f"No subgroup has estimates. {prefixes[name]}{first}")
    journal.notes, journal.warnings, journal.serious = _said_once(journal, list(prefixes.values()))
    if cluster and share_clusters(executor, cohort):
        journal.warn(
            "Subgroups share clusters, but the test of heterogeneity takes them as independent, so its p-value is "
            "approximate. Each subgroup's own intervals hold."
        )
    return _merged(journal, cohort, parts)


def _said_once(journal: Journal, prefixes: Sequence[str]) -> list[list[str]]:
    """The notes, the warnings and the serious ones. What holds in every subgroup loses its prefix."""
    known = {*journal.notes, *journal.warnings}

    def once(message: str) -> str:
        bare = next((message.removeprefix(prefix) for prefix in prefixes if message.startswith(prefix)), message)
        return bare if all(prefix + bare in known for prefix in prefixes) else message

    warnings = list(dict.fromkeys(map(once, journal.warnings)))
    notes = [each for each in dict.fromkeys(map(once, journal.notes)) if each not in warnings]
    return [notes, warnings, list(dict.fromkeys(map(once, journal.serious)))]


def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat([table.assign(subgroup=name) for name, table in tables.items()], ignore_index=True)
    return table[[*table.columns.drop("subgroup"), "subgroup"]]


def _merged(journal: Journal, cohort: Cohort, parts: Mapping[str, Findings]) -> Findings:
    first = next(iter(parts.values()))
    rows, shown = (
        _stacked({name: table(part) for name, part in parts.items()})
        for table in (lambda p: p.rows.frame(), lambda p: p.for_people)
    )
    tests = heterogeneity(_comparable(journal, shown, parts))
    adjusted = [part for part in parts.values() if not part.adjustment_failed]
    headline = Counter(part.headline for part in adjusted or parts.values()).most_common(1)[0][0]
    of_headline = tests[tests.method == headline]
    if len({p.comparison.groups[p.comparison.reference] for p in parts.values()}) > 1:
        journal.warn(
            "The subgroups have different reference groups, since some lack the first. Choose one that they all have, "
            "with --reference."
        )
    if of_headline.empty:
        journal.warn(
            "There is no test of heterogeneity. It needs the same estimate, with a standard error, in two subgroups, "
            "and does not compare splines."
        )
    elif (of_headline.subgroups < len(cohort.subgroups)).any():
        journal.note("A test of heterogeneity leaves out any subgroup without an estimate and a standard error.")
    if min_cell():  # they come of rounded estimates, so more digits would mislead
        tests = tests.assign(estimate=significant(tests.estimate, 2), p_value=significant(tests.p_value, 1, np.ceil))
    tests = tests.drop(columns="subgroups").assign(subgroup="")
    rows, shown = (pd.concat([each, tests], ignore_index=True) if len(tests) else each for each in (rows, shown))

    tables = {"subgroups": _stacked({name: _sizes(part) for name, part in parts.items()})}
    for table in dict.fromkeys(table for part in parts.values() for table in part.diagnostics):
        tables[table] = _stacked({name: p.diagnostics[table] for name, p in parts.items() if table in p.diagnostics})
    weights = {name: part.weights for name, part in parts.items() if part.weights}
    methods = [*dict.fromkeys(sentence for part in parts.values() for sentence in part.methods)]
    methods.append("The analysis was repeated in each subgroup, and heterogeneity was tested by Cochran's Q.")
    return replace(
        first,
        flow=cohort.flow,
        exit_types=cohort.exit_types,
        headline=headline,
        column_terms={name: term for part in parts.values() for name, term in part.column_terms.items()},
        no_answer={name: part.no_answer[""] for name, part in parts.items() if part.no_answer},
        adjustment_failed=all(part.adjustment_failed for part in parts.values()),
        comparison=_all_groups([part.comparison for part in parts.values()]),
        rows=Rows(rows),
        shown=Rows(shown),
        replicates=replicates_by("subgroup", parts),
        protocol=_pairs({name: part.protocol for name, part in parts.items()}),
        facts=_pairs({name: part.facts for name, part in parts.items()}),
        diagnostics=tables,
        figures=_panels(parts) | _surfaces(parts),
        methods=methods,
        citations=[citation for part in parts.values() for citation in part.citations],
        weights=partial(stacked_weights, weights, "subgroup") if weights else None,
    )


def _comparable(journal: Journal, table: pd.DataFrame, parts: Mapping[str, Findings]) -> pd.DataFrame:
    """A term of a factor means something else where its reference level is absent."""
    usual = Counter(tuple(part.references) for part in parts.values()).most_common(1)[0][0]
    odd = [name for name, part in parts.items() if not set(part.references) <= set(usual)]
    if not odd:
        return table
    journal.warn(
        f"In subgroup {listing(odd)}, a factor has another reference level, so it is left out of the tests of "
        "heterogeneity. Choose one that every subgroup has, with C(x, ref=...)."
    )
    return table[~table.subgroup.isin(odd)]


def _sizes(part: Findings) -> pd.DataFrame:
    rows = [*part.flow, *((f"Status {each.label}", each.count) for each in part.exit_types)]
    return pd.DataFrame(rows, columns=["stage", "count"]).astype({"count": "Int64" if min_cell() else int})


def _all_groups(comparisons: Sequence[Comparison]) -> Comparison:
    fullest = max(comparisons, key=lambda each: len(each.groups))
    codes = {name: code for each in (fullest, *comparisons) for name, code in zip(each.groups, each.codes, strict=True)}
    return replace(fullest, groups=list(codes), codes=list(codes.values()))


def _pairs(by_subgroup: Mapping[str, list[tuple[str, str]]]) -> list[tuple[str, str]]:
    """A fact that differs is given for each subgroup."""
    values: dict[str, dict[str, str]] = {}
    for subgroup, pairs in by_subgroup.items():
        for name, value in pairs:
            values.setdefault(name, {})[subgroup] = value
    return [
        (
            name,
            next(iter(by_part.values()))
            if len(set(by_part.values())) == 1
            else "; ".join(f"{placeholder('subgroup', s)}: {v}" for s, v in by_part.items()),
        )
        for name, by_part in values.items()
    ]


def _panels(parts: Mapping[str, Findings]) -> dict[str, Figure]:
    """The main curves, with a panel for each subgroup."""
    name, main = next(((p.main_figure, p.figures[p.main_figure]) for p in parts.values() if p.figures), ("", None))
    if not isinstance(main, Curves) or main.style == "stacked":
        return {}
    figures = {subgroup: part.figures.get(name) for subgroup, part in parts.items()}
    panels = [
        replace(figure, title=placeholder("subgroup", subgroup))
        for subgroup, figure in figures.items()
        if isinstance(figure, Curves)
    ]
    return {name: panels_of(main.title, panels)}


def _surfaces(parts: Mapping[str, Findings]) -> dict[str, Figure]:
    return {
        f"{name}, in {subgroup}": replace(figure, title=f"{placeholder('subgroup', subgroup)}: {figure.title}")
        for subgroup, part in parts.items()
        for name, figure in part.figures.items()
        if isinstance(figure, Surface)
    }
