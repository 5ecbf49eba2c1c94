"""Whether a Cox model's hazard ratios mean what they seem to."""

from collections.abc import Iterator

import numpy as np

from dr_engine.analyses.cox.cox_evidence import CoxEvidence, Modifier
from dr_engine.checks.aliased_terms import aliased, separated
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import counted, listing
from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark


def separation(run: CoxEvidence) -> Iterator[Remark]:
    """The other terms' ratios hold, so it is serious only in the first, which is taken for the exposure."""
    for regression in (run.regression, *run.competing):
        model, solver = regression.fitter.model, regression.fit.solver
        names, is_first = np.array(model.terms), [column.term == model.design[0].term for column in model.design]
        if solver.aliased[0].any():
            yield Remark(ADVICE, aliased(f"The {model.name} model", names[solver.aliased[0]]))
        if (running := solver.diverging[0]).any():
            in_answer = regression is run.regression and running[is_first].any()
            yield Remark(SERIOUS if in_answer else ADVICE, separated(f"The {model.name} model", names[running]))


def recurrence(run: CoxEvidence) -> Iterator[Remark]:
    if run.recurrent and (run.robust or run.options.bootstrap):
        yield Remark(NOTE, "The likelihood-ratio and proportional-hazards tests count recurrent events as independent.")
    elif run.recurrent:
        yield Remark(
            SERIOUS,
            "A subject's recurrent events are counted as independent, which usually makes the intervals too narrow. "
            "Add --robust.",
        )


def interactions(run: CoxEvidence) -> Iterator[Remark]:
    """A ratio that holds where nobody is, such as at age 0, is easily quoted as everyone's."""
    affected: dict[Modifier, list[str]] = {}
    for name, modifiers in run.modifiers.items():
        for each in modifiers:
            if each.span and not each.span[0] <= 0 <= each.span[1]:
                affected.setdefault(each, []).append(name)
    for modifier, names in affected.items():
        label, middle = modifier.label, float(f"{modifier.mean:.3g}")
        centred = f"I({label} {'-' if middle > 0 else '+'} {from_data(abs(middle), 'g')})"
        remedy = f"For the ratio at a typical value, subtract that value in the model, as in {centred}."
        yield Remark(
            ADVICE,
            f"The hazard ratio of {listing(names, 4)} holds where {label} is 0, which is outside the data. "
            + ("Compare the risks of typical profiles instead, with --predict." if modifier.is_spline else remedy),
        )


def proportional_hazards(run: CoxEvidence) -> Iterator[Remark]:
    """At the 5% level of the joint test, or of any term's after Bonferroni's correction."""
    by_term = {term: test.p_value for term, test in run.tests.items() if term}
    if not run.tests or not (run.tests[""].p_value < 0.05 or any(p < 0.05 / len(by_term) for p in by_term.values())):
        return
    failing = {term: p for term, p in by_term.items() if p < 0.05}
    changing = {column.term for column in run.regression.fitter.model.design if column.time_band}
    remedies = []
    if not failing or set(failing) - changing:
        remedies.append(
            "Move a factor that is only adjusted for into strata(); for the exposure, compare risks with `curve` or "
            f"`ate`, or {'add it to --changing' if changing else 'name it in --changing, with --change-at'}."
        )
    if already := [term for term in failing if term in changing]:
        remedies.append(f"The ratio of {listing(already)} still changes between the times of --change-at: add more.")
    named = listing(f"{term} (p = {from_data(p, '.2g')})" for term, p in failing.items())
    yield Remark(
        ADVICE,
        f"Proportional hazards fail for {named or 'the terms together'}: such a hazard ratio changes over time, and "
        f"the one reported is an average that depends on the length of follow-up. {' '.join(remedies)}",
    )


def truncation(run: CoxEvidence) -> Iterator[Remark]:
    if not (test := run.truncation):
        return
    unstratified = ", in a model without strata()" if run.regression.fitter.model.formula.strata else ""
    outcome = "at a0 = 0 is biased" if run.options.a0 else f"is biased; see by how much with --a0{unstratified}"
    yield Remark(
        ADVICE,
        f"Positivity cannot be tested: no event later than the longest window, {from_data(test.longest_window, 'g')}, "
        f"could be sampled, and the smallest sampling probability is {from_data(test.smallest_probability, '.3g')}. "
        f"If such late events occur, the estimate {outcome}.",
    )
    if test.p_value < 0.05:
        yield Remark(
            SERIOUS if test.p_value < 0.01 else ADVICE,
            f"Event time and window look dependent (Kendall's tau {from_data(test.tau, '.3g')}), but the method "
            "assumes they are not.",
        )
    if test.tied:
        yield Remark(
            ADVICE,
            f"The event time equals the window for {counted(test.tied, 'subject')}. The sampling probability is that "
            "of a window beyond the time, which is off on so coarse a grid; use finer times if you have them.",
        )
