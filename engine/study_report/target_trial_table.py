"""The protocol: the trial that one would have run, beside what was done with the data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dr_engine.analysis_file import Job
from dr_engine.conventions.errors import plural, printable
from dr_engine.results.presentation import Presentation
from dr_engine.results.readable import Section
from dr_engine.sql.formulas.criteria import criteria_of
from dr_engine.sql.registry.definition import BY_OBSERVATION, BY_TREATMENT, FOR_EVER, OBSERVED, Study
from dr_engine.study_report import definitions
from dr_engine.study_report.definitions import day_text, either, record_words, sentence

_OF_TRIALS = ("emulate", "ate")
_ASSUMED = {
    "emulate": "The covariates in the models hold every common cause of treatment and the outcome, and of censoring "
    "and the outcome, as they are when each decision is made. People with any history can follow each strategy. The "
    "records show the treatment that was taken.",
    "ate": "The covariates in the models hold every common cause of treatment and the outcome, and of censoring and "
    "the outcome, at time zero. People with any covariates can receive each treatment. The records show the treatment "
    "that was taken.",
    "estimate": "The covariates in the models hold every common cause of censoring and the outcome. People with any "
    "history can stay uncensored.",
    "landmark": "Given a person's state, censoring says nothing of the outcome.",
    "curve": "Within each group, those who are censored are like those who stay.",
    "cox": "Given the model's terms, those who are censored are like those who stay. Each hazard ratio is constant "
    "over the time to which it applies.",
}
_EFFECTS: dict[str | None, str] = {
    "": "It is the effect of starting a treatment, whatever is taken later.",
    "censored": "It is the effect of staying on a treatment, since a change is censoring.",
}
_UNADJUSTED = (
    "Nothing is adjusted for, so those who follow a strategy, and are not censored, must be like all the rest."
)
_OF_FINE_GRAY = (
    "Censoring is unrelated to the outcome and to the model's terms, since one curve of it serves everyone. Each ratio "
    "is constant over time."
)


@dataclass(frozen=True)
class _Row:
    name: str
    target: Sequence[str]
    done: Sequence[str]


def emulates_a_trial(job: Job) -> bool:
    return job.analysis in _OF_TRIALS


def protocol_table(job: Job, result: Presentation) -> Section:
    """An analysis that sets no treatment has no target trial, and so only the last column."""
    rows = [part(job, result) for part in (_eligibility, _strategies, _assignment, _follow_up, _outcome, _contrast)]
    rows += [_assumptions(job, result), _analysis(job, result)]

    def cell(lines: Sequence[str]) -> str:
        return "\n".join(printable(line) for line in lines if line)

    if emulates_a_trial(job):
        lines = [[row.name, cell(row.target), cell(row.done)] for row in rows]
        return Section("The target trial and its emulation", ["", "Target trial", "Emulation"], lines, 3)
    return Section("The design", ["", "What was done"], [[row.name, cell(row.done)] for row in rows if row.done], 2)


def caveat(result: Presentation) -> str:
    """Without its advice on commands."""
    return result.findings.caveat.partition(" To adjust")[0]


def _stated(result: Presentation, name: str) -> list[str]:
    """What the result's own protocol or facts say under that name."""
    return [sentence(value) for key, value in (*result.protocol, *result.facts) if key == name]


def _conditions(job: Job, name: str) -> list[str]:
    return [f"• {each}" for each in criteria_of(f"--{name}", getattr(job.options, name, None))]


def _eligibility(job: Job, result: Presentation) -> _Row:
    target, done = list[str](), list[str]()
    if study := job.study:
        entry, dates = study.entry, definitions.dates_of_entry(study)
        target.append(f"People are enrolled{' ' * bool(dates)}{dates}.")
        if entry.enter not in (BY_TREATMENT, BY_OBSERVATION):
            target.append(f"• They have had {entry.enter}{f', {entry.delay:,} days before' * bool(entry.delay)}.")
        if entry.washout is not None:
            when = "before" if entry.washout == FOR_EVER else f"in the last {entry.washout:,} days"
            target.append(f"• They have not used {either(study.levels)} {when}.")
        target += [f"• {name}." for name in study.variables.conditions]
        done.append("A person enters on the first day on which all of these hold.")
        done += [f"• {sentence(each.meet)}" for each in definitions.criteria(study).values()]
    else:
        target.append("The population from which the data was drawn, which the authors must describe.")
        done.append("Everyone in the data.")
    for name, lead in (("where", "Of those, the ones with:"), ("eligible", "At time zero, the ones with:")):
        if conditions := _conditions(job, name):
            target, done = [*target, *conditions], [*done, lead, *conditions]
    if (getattr(job.options, "trials", None) or 1) > 1 and (washout := getattr(job.options, "washout", None)) != 0:
        untreated = f"for the last {plural(washout, 'period')}" if washout else "so far in follow-up"
        target.append(f"• They have been untreated {untreated}.")
        done.append(f"To enter a trial, a person must have been untreated {untreated}.")
    if periods := getattr(job.options, "observed_before", None):
        done.append(f"To enter a trial, a person must have been followed for {plural(periods, 'period')}.")
    if trim := getattr(job.options, "trim", None):
        done.append(f"Anyone with a propensity under {trim:g} for some treatment is left out.")
    return _Row("Eligibility", target, done)


def _strategies(job: Job, result: Presentation) -> _Row:
    names, comparison, study = result.names, result.findings.comparison, job.study
    groups = [names.group(group) for group in comparison.groups if group]
    column = getattr(job.options, "treatment", None) or comparison.column
    column = result.findings.terms[0] if result.findings.terms else column
    words = re.findall(r"\w+", column) if result.findings.terms else [column]
    of_records = study and study.treatment and study.treatment.name in (w.removesuffix("_at_entry") for w in words)
    of_study = definitions.treatment_sentences(study) if study and of_records else []
    read = ["The same strategies.", *(of_study or [f"Treatment is read from the column {column}."])]
    if job.analysis == "emulate":
        strategies = [f"{name}: {words}." for name, words in result.protocol if name.startswith("Strategy ")]
        periods = [f"Periods: {value}." for name, value in result.facts if name == "Periods"]
        return _Row("Strategies", strategies, [*read, *periods])
    if job.analysis == "ate":
        staying = ", and stay on it" * (_role_of_a_change(job, result) == "censored")
        target = f"Receive one level of {names.column(column)} at time zero{staying}: {either(groups)}."
        return _Row("Strategies", [target], read)
    compared = [f"{either(groups, 'and')}, by {names.column(column)}."] if groups else []
    compared += [f"The model's first term is {names.term(column)}."] if result.findings.terms else []
    return _Row("Groups", [], [*compared, *of_study])


def _assignment(job: Job, result: Presentation) -> _Row:
    target = ["At random, at time zero. People know their strategy."]
    models = [f"Treatment is modelled by {value}." for name, value in result.facts if name == "Model: treatment"]
    if job.analysis == "emulate":
        done = [*_stated(result, "Assignment"), "A clone leaves once the person's treatment departs from its strategy."]
        return _Row("Assignment", target, [*done, *models])
    done = ["People are classed by the treatment that they had, and the estimator adjusts for the covariates.", *models]
    return _Row("Assignment", target, done if emulates_a_trial(job) else [])


def _ended_by(result: Presentation, role: str) -> list[str]:
    return [each.code for each in result.findings.exit_types if each.role == role]


def _role_of_a_change(job: Job, result: Presentation) -> str | None:
    """How a change of treatment ends follow-up; "" if it does not. Only a study's own treatment can tell."""
    treatment = job.study and job.study.treatment
    if not treatment or getattr(job.options, "treatment", None) != f"{treatment.name}_at_entry":
        return None
    return next((each.role for each in result.findings.exit_types if each.code == f"{treatment.name}_changed"), "")


def _follow_up(job: Job, result: Presentation) -> _Row:
    names, study, headline = result.names, job.study, result.main_estimates
    last = "" if headline.is_regression or headline.levels.empty else names.time(headline.levels.time.max())
    ends = [names.event, *(names.status([code]) for code in _ended_by(result, "competing"))]
    target = f"From assignment until {either([*ends, 'loss to follow-up', *filter(None, [last])])}."
    start = "the day of entry" if study else "the start of each subject's follow-up in the data"
    if study and study.entry.enter == BY_OBSERVATION and study.entry.first is not None:
        start = f"{day_text(study.entry.first)}, and a person is at risk from entry"
    start = "the first time in each state" if job.analysis == "landmark" else start
    done = [f"Time zero is {start}."]
    if job.analysis == "emulate" and (not study or getattr(job.options, "trials", None)):
        done = [f"Time zero is {each[:1].lower()}{each[1:]}" for each in _stated(result, "Time zero")]
    censoring = [
        _end_of_observation(study) if study and code == "end" else names.status([code])
        for code in _ended_by(result, "censored")
    ]
    ends += ["departure from the strategy"] * (job.analysis == "emulate")
    done += [f"The curves start at {value}." for name, value in result.facts if name == "Curves start at"]
    done.append(f"Follow-up ends with {either([*ends, 'censoring'])}.{f' Risks are given up to {last}.' * bool(last)}")
    return _Row("Follow-up", [target], [*done, *([f"Censoring is by {'; '.join(censoring)}."] if censoring else [])])


def _end_of_observation(study: Study) -> str:
    ends = ["the end of the period of observation"] * (OBSERVED in study.tables)
    close = study.entry.close
    return either([*ends, *([] if close is None else [f"the study's close, on {day_text(close)}"])])


def _outcome(job: Job, result: Presentation) -> _Row:
    names, competing = result.names, _ended_by(result, "competing")
    target = [f"The time to {names.event}."]
    if competing:
        how = "is taken for censoring" if result.findings.censors_competing else "is a competing event"
        target.append(f"Any earlier {names.status(competing)} {how}.")
    records = job.study.records if job.study else {}
    done = [
        f"A record of {code} is {record_words(records[code])}."
        for code in [*_ended_by(result, "event"), *competing]
        if code in records
    ]
    where = either(job.options.exits, "and") if job.options.exits else job.options.status
    done = done or [f"It is read from {where}."]
    return _Row("Outcome", target, [*(["The same outcome."] if emulates_a_trial(job) else target), *done])


def _contrast(job: Job, result: Presentation) -> _Row:
    if job.analysis == "emulate":
        return _Row("Contrast", _stated(result, "Estimand"), ["The observational analogue of that effect."])
    if job.analysis != "ate":
        return _Row("Question", [], [result.question, caveat(result)])
    effect = _EFFECTS.get(
        _role_of_a_change(job, result), "A later change of treatment counts only if it ends follow-up."
    )
    return _Row("Contrast", [result.question], [f"The observational analogue of that. {effect}"])


def _assumptions(job: Job, result: Presentation) -> _Row:
    departs = job.analysis == "emulate" or _role_of_a_change(job, result) == "censored"
    lost = "loss to follow-up" + " and departure from a strategy" * departs
    target = f"Randomisation removes confounding at time zero. What was measured must still explain {lost}."
    assumed = _OF_FINE_GRAY if result.findings.headline == "fine-gray" else _ASSUMED[job.analysis]
    if result.findings.headline == "km" and job.analysis != "curve":
        assumed = _UNADJUSTED if job.analysis == "emulate" else _ASSUMED["curve"]
    headline = [f"The method to report is {value}." for name, value in result.facts if name == "Headline"]
    return _Row("Assumptions", [target], [assumed, *headline])


def _analysis(job: Job, result: Presentation) -> _Row:
    target = "The risk under each strategy, and their difference and ratio, with allowance for those who leave."
    models = [
        " ".join(["The", *name.split(": ")[1:], f"model: {value}."])
        for name, value in result.facts
        if name.startswith("Model") and "treatment" not in name
    ]
    method = f"The estimator is {result.findings.headline}. Section 6 has the methods."
    by = [f"It is repeated in each subgroup of {result.names.column(job.options.by)}."] if job.options.by else []
    return _Row("Analysis", [target], [method, *by, *models])


def variables_table(study: Study, document: Mapping[str, Any], result: Presentation | None) -> list[Section]:
    rows = []
    for section, when in (("baseline", "At entry"), ("varying", "Each day")):
        for name, expression in getattr(study.variables, section).items():
            shown = result.names.column(name) if result else name
            shown = name if shown == name else f"{shown} ({name})"
            rows.append([shown, when, definitions.variable_words(expression), document[section][name]])
    rows += [[each.name, "At entry", definitions.commonest_words(each), ""] for each in study.commonest]
    lines = [list(map(printable, row)) for row in rows]
    header = ["Variable", "Measured", "Definition", "As written"]
    footnote = "Appendix A says what each record is. Without such a record, a latest value or a time since is missing."
    return [Section("The variables", header, lines, 4, footnote)] if rows else []
