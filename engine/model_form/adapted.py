"""The analysis that --adapt has chosen, and saying what it chose."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from ibis import Table

from dr_engine.conventions import limits
from dr_engine.conventions.errors import OptionError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import flag_name, split_commas, unquoted
from dr_engine.conventions.remarks import SERIOUS
from dr_engine.inference.failures import MethodFailure
from dr_engine.model_form.candidates import Candidate
from dr_engine.model_form.fitted_models import Fits, Options, as_options, with_formulas
from dr_engine.model_form.forward_selection import MOST_ROUNDS, Selection, select
from dr_engine.results import citations
from dr_engine.results.findings import Findings
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.sources.opening import Sources
from dr_engine.sql.sources.source import folded

_NAME_COLUMNS = (
    *("id", "time", "status", "start", "origin", "exits", "period_column", "visit_time", "visit_name", "visit_value"),
    *("treatment", "group", "by", "cluster", "weights", "imputation"),
)


@dataclass(frozen=True)
class Adapted:
    """`options` have the chosen formulas in place of any candidates. Nothing was chosen without a `selection`."""

    options: Any
    selection: Selection | None = None


def with_candidates_named(options: Options, sources: Sources) -> Options:
    """A * stands for any text. It never matches a column that has another part in the analysis."""
    given = [getattr(options, name, None) or () for name in _NAME_COLUMNS]
    parts = [part for each in given for part in ([each, *split_commas(each)] if isinstance(each, str) else each)]
    taken = {folded(unquoted(name)) for name in (*parts, "id")}
    columns = [name for source in (sources.subjects, sources.visits) if source for name in source.columns if name]
    names = []
    for name in options.candidates:
        if "*" not in name or "(" in name or sources.has_column(name):
            names.append(name)
            continue
        pattern = re.compile(".*".join(re.escape(folded(part)) for part in name.split("*")))
        if not (
            matching := [each for each in columns if pattern.fullmatch(folded(each)) and folded(each) not in taken]
        ):
            raise OptionError(f"--candidates {name!r} matches no column that could be a covariate. Check its spelling.")
        names += matching
    if len(names := list(dict.fromkeys(names))) > limits.CANDIDATES:
        raise OptionError(f"--candidates names more than the limit of {limits.CANDIDATES:,} columns. Offer fewer.")
    if unfit := [name for name in names if folded(name) in taken]:
        raise OptionError(f"--candidates names {listing(unfit)}, which has another part in the analysis. Take it out.")
    return replace(options, candidates=tuple(names))


def adapt(
    journal: Journal,
    options: Options,
    fitting: Callable[[], tuple[Callable[[Options], Fits], Formula]],
    *,
    weights: bool,
    outcome: bool,
) -> Adapted:
    """`fitting` prepares a function that fits every model of some options, and gives the terms of --candidates.

    The run itself may need the models of the `weights`, of the `outcome`, or both.
    """
    plain = replace(options, adapt=True, candidates=())
    if not (weights or outcome):
        journal.warn("--adapt is not used: no chosen method has a model.")
        return Adapted(plain)
    try:
        with journal.quiet():
            fit, offered = fitting()
            selection = select(fit(plain), lambda formulas: fit(with_formulas(plain, formulas)), offered)
    except MethodFailure as failure:
        journal.warn(
            f"--adapt has added no term, since it cannot fit the models that it starts from. {failure}", SERIOUS
        )
        return Adapted(plain)
    used = {
        model_option: formula
        for model_option, formula in selection.formulas.items()
        if (weights if model_option.is_of_weights else outcome)
    }
    selection.formulas = used
    _remark_on(journal, selection)
    return Adapted(with_formulas(plain, used) if selection.entries else plain, selection)


def _texts(candidates: Sequence[Candidate]) -> str:
    return listing(dict.fromkeys(each.text for each in candidates))


def _remark_on(journal: Journal, selection: Selection) -> None:
    if selection.entries:
        journal.note(f"To get this answer without --adapt, give: {as_options(selection.formulas)}")
    if selection.too_heavy:
        journal.note(
            f"--adapt leaves {_texts(selection.too_heavy)} out of the models of the weights, whose effective size it "
            "would halve. So the answer rests on the outcome's models for that."
        )
    if selection.instruments:
        journal.warn(
            f"Among the --candidates, {_texts(selection.instruments)} all but decides the treatment and says nothing "
            "of the outcome. Adjusting for such a column widens the interval, and enlarges any bias that remains. If "
            "it is part of the treatment, or only a reason for it, leave it out."
        )
    if selection.unfit:
        journal.warn(
            f"--adapt leaves out {_texts(selection.unfit)}, which a model needs, since the models cannot be fitted "
            "with it. Look for extreme values, or for levels that few subjects have."
        )
    if cramped := [model_option for model_option in selection.cramped if model_option in selection.formulas]:
        journal.note(f"--adapt left terms out of the {listing(cramped)} model, to keep ten events for each column.")
    if not selection.finished:
        journal.warn(
            f"--adapt stopped after {MOST_ROUNDS} rounds, while terms were still passing. To go on, give its formulas "
            "and --adapt again."
        )


def without_candidates(cohort: Cohort, names: Sequence[str]) -> Cohort:
    """With only these covariates, as if the others had never been read."""
    keys = {cohort.variables[name].key for name in names if name in cohort.variables}
    keys |= {cohort.variable(key).indicator for key in keys} - {""}
    gone = {variable.key for variable in cohort.variables.values()} - keys
    if not gone:
        return cohort
    variables = {name: variable for name, variable in cohort.variables.items() if variable.key in keys}

    def narrowed(table: Table | None) -> Table | None:
        return (
            None
            if table is None
            else table.select([c for c in table.columns if c.removesuffix("_differs") not in gone])
        )

    is_varying = any(variable.varying for variable in variables.values())
    at_exit = cohort.exit_visits is not None and not keys.isdisjoint(cohort.exit_visits.columns)
    return replace(
        cohort,
        variables=variables,
        spells=narrowed(cohort.spells),
        history=narrowed(cohort.history) if is_varying else None,
        earlier=narrowed(cohort.earlier),
        exit_visits=narrowed(cohort.exit_visits) if at_exit else None,
    )


def add_selection(findings: Findings, selection: Selection) -> None:
    entries = selection.entries
    added = ", ".join(dict.fromkeys(entry.candidate.text for entry in entries))
    findings.facts.append(("Added by --adapt", added or "nothing: no term passed"))
    findings.methods.append(
        "Terms were added by forward selection on score tests, and a term that any model needed entered every model "
        f"that could take it (Belloni et al. 2014). That added {added or 'nothing'}."
    )
    findings.citations.append(citations.BELLONI)
    formulas = [
        (flag_name(model_option.option), model_option.typed(formula))
        for model_option, formula in selection.formulas.items()
    ]
    findings.diagnostics["formulas"] = pd.DataFrame(formulas, columns=["option", "formula"])
    rows = [
        (e.round, e.candidate.text, str(e.passed_in), e.chi_square, e.degrees, ", ".join(map(str, e.model_options)))
        for e in entries
    ]
    columns = ["round", "added", "passed_in", "chi_square", "degrees", "entered"]
    findings.diagnostics["selection"] = pd.DataFrame(rows, columns=columns)
