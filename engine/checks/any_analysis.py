"""Checks that fit any analysis: of the answer itself, of its clusters, and of its models' form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.conventions.disclosure import WITHHELD, count_text, from_data
from dr_engine.conventions.errors import counted, listing
from dr_engine.conventions.remarks import ADVICE, NOTE, SERIOUS, Remark
from dr_engine.inference.uncertain import Uncertain
from dr_engine.model_form.form_check import MATTERS, FormEvidence
from dr_engine.results.findings import LABELS, Rows, WithoutVariance, is_average_ratio
from dr_engine.results.headline import Headline
from dr_engine.results.reporter import PROBABILITIES
from dr_engine.sql.cohort.cohort import Clusters

# Checks of the answer itself, in every analysis.

ONE_SUBJECT = "the estimate rests on one subject"
ROUNDING = 1e-9
_MOST_FAILED = (
    0.1  # of the replicates. Those that fail are the extreme ones, so the interval of the rest is too narrow.
)


@dataclass(frozen=True)
class Answer:
    """`failed` is the table of `failed_replicates`. The answer's time was `asked` for, or else is our choice."""

    rows: Rows
    headline: Headline
    failed: pd.DataFrame
    asked: bool


def failed_replicates(rows: Rows) -> pd.DataFrame:
    failures = []
    for series in rows.series:
        values = series.values
        if isinstance(values, Uncertain) and values.replicates is not None and values.shown_as == "itself":
            labels = [getattr(series, name) for name in LABELS]
            cells = zip(*map(np.atleast_1d, np.broadcast_arrays(series.time, values.failed)), strict=True)
            failures += [(*labels, time, int(count), len(values.replicates)) for time, count in cells if count]
    return pd.DataFrame(failures, columns=[*LABELS, "time", "failed", "replicates"])


def impossible_risk(answer: Answer) -> Iterator[Remark]:
    rows = answer.headline.answers
    for row in rows[(rows.estimate < -ROUNDING) | (rows.estimate > 1 + ROUNDING)].itertuples():
        where = answer.headline.comparison.where(row.group)
        yield Remark(
            SERIOUS,
            f"The {row.method} {row.quantity} at time {row.time:g}{where} is outside [0, 1]. It is not "
            "clipped, since that would hide the cause: heavy weights, few events, or a model that does not fit. "
            "Report an earlier time if few are left, a later one if there are few events, or use simpler models.",
            where,
            "weights",
            no_answer="an estimate is outside 0 to 100%",
            mere_symptom=True,
        )


def last_subject(answer: Answer) -> Iterator[Remark]:
    """With one subject left on a product-limit curve, that subject's event would take all the survival that remains."""
    headline = answer.headline
    counts = headline.rows[(headline.rows.quantity == "at_risk") & (headline.rows.time == headline.time)]
    for row in headline.answers[headline.answers.group.isin(counts.group[counts.estimate == 1])].itertuples():
        of_group = headline.rows[(headline.rows.group == row.group) & (headline.rows.time == row.time)]
        if (of_group.estimate[of_group.quantity == "survival"] > 2 * row.std_error).any() and row.std_error > 0:
            where = headline.comparison.where(row.group)
            yield Remark(
                SERIOUS,
                f"Follow-up{where} has all but ended by time {row.time:g}, so the estimate there rests "
                "on whoever is left, and its interval does not show that. Use an earlier --at.",
                where,
                "weights",
                ONE_SUBJECT,
            )


def no_variance(answer: Answer) -> Iterator[Remark]:
    headline = answer.headline
    lacking = [each for each in answer.rows.without_variance if WITHHELD not in each.group]
    if of_competing := [each for each in lacking if each.quantity == "competing_risk"]:
        text = (
            f"The risk of a competing event has no variance {_places(of_competing, headline)}, as when there is none."
        )
        yield Remark(NOTE, f"{text} Its differences have no interval or p-value there.")
    lacking = [each for each in lacking if each.quantity != "competing_risk"]
    of_risks = [each for each in lacking if each.quantity in PROBABILITIES]
    # Without contrasts, nothing has marked a group whose own interval has no width.
    for row in headline.answers[headline.answers.std_error == 0].itertuples():
        if (
            row.estimate == (row.quantity == "survival")
            and row.time > 0
            and answer.asked
            and not headline.is_regression
        ):
            of_risks.append(WithoutVariance(row.quantity, row.group, row.term, np.array([row.time]), eventless=True))
    for eventless, cause in ((True, "There is no event"), (False, "Every subject has the same outcome")):
        alike = [each for each in of_risks if each.eventless == eventless]
        if alike:
            in_answer = any(each.term == headline.term and headline.time in each.times for each in alike)
            yield Remark(
                SERIOUS if in_answer else ADVICE,
                f"{cause} {_places(alike, headline)}. The data cannot show how uncertain such an estimate is, "
                "whatever its own interval says, and its contrasts have no interval or p-value there.",
            )
    told = {(each.group, time) for each in of_risks for time in each.times}
    if of_means := [each for each in lacking if any((each.group, time) not in told for time in each.times)]:
        yield Remark(
            NOTE,
            f"The restricted mean has no variance {_places(of_means, headline)}, as when no event comes before "
            "that very time. Its contrasts have no interval or p-value there.",
        )


def _places(lacking: list[WithoutVariance], headline: Headline) -> str:
    last: dict[tuple[str, str], float] = {}
    for each in lacking:
        last[each.group, each.term] = max(each.times.max(), last.get((each.group, each.term), -np.inf))
    return listing(
        f"{headline.comparison.where(group)}{f' for status {term}' * bool(term)} by time {time:g}".strip()
        for (group, term), time in last.items()
    )


def no_ratio(answer: Answer) -> Iterator[Remark]:
    table = answer.headline.table
    of_risk = table[table.quantity.isin(("risk_difference", "risk_ratio"))]
    known = of_risk.groupby(["method", "group", "term", "time"]).estimate.agg(["count", "size"])
    if ((known["count"] == 1) & (known["size"] == 2)).any():
        yield Remark(NOTE, "The reference group's risk is 0 at some time, so the risk ratio is empty there.")


def no_hazard_ratio(answer: Answer) -> Iterator[Remark]:
    table = answer.headline.table
    if table.estimate[is_average_ratio(table)].isna().any():
        yield Remark(
            NOTE, "A hazard ratio is empty where a group has had no event, or its risk is empty or impossible."
        )


def failed_bootstrap(answer: Answer) -> Iterator[Remark]:
    table, headline = answer.failed, answer.headline
    if table.empty:
        return
    quantities = ("coefficient",) if headline.is_regression else (*PROBABILITIES, "risk_difference")
    in_answer = table[(table.method == headline.method) & table.quantity.isin(quantities)]
    if not headline.is_regression:
        in_answer = in_answer[(in_answer.time == headline.time) & (in_answer.term == headline.term)]
    grave = in_answer[in_answer.failed > _MOST_FAILED * in_answer.replicates]
    worst = table.loc[(grave if len(grave) else table).failed.idxmax()]
    yield Remark(
        SERIOUS if len(grave) else ADVICE,
        f"Up to {from_data(worst.failed)} of {worst.replicates} bootstrap replicates failed for an estimate "
        f"({listing(filter(None, worst[list(LABELS)]))}): the resample had no event in a group, follow-up ended too "
        "early, or a fit did not converge. Undefined values are left out of that interval, and infinite ones keep "
        "their rank.",
    )


def straying_bootstrap(answer: Answer) -> Iterator[Remark]:
    probabilities = [series.values for series in answer.rows.series if series.quantity in PROBABILITIES]
    drawn = [each.interval for each in probabilities if isinstance(each, Uncertain) and each.replicates is not None]
    if any(np.any((each.lower < -0.05) | (each.upper > 1.05)) for each in drawn):
        yield Remark(ADVICE, "A bootstrap interval reaches well outside [0, 1]: some replicates have extreme weights.")


# Whether enough clusters stand behind an interval. Their number says little if a few hold most of the subjects.

# In all, and in a part. With two thirds of these, a test at 5% rejects a true null about 8% of the time.
_FEWEST, _FEWEST_IN_A_PART, _GRAVE = 30, 15, 2 / 3


def too_few(counts: Sequence[Clusters]) -> Iterator[Remark]:
    def share(clusters: Clusters) -> float:
        return round(clusters.effective) / (_FEWEST_IN_A_PART if clusters.where else _FEWEST)

    def is_grave(clusters: Clusters) -> bool:
        return clusters.bears_the_answer and share(clusters) < _GRAVE

    worst = min(counts, key=lambda each: (not is_grave(each), share(each)))
    if share(worst) < 1:
        shortage = f"only {counted(worst.number, 'cluster')}{worst.where}"
        if round(worst.effective) < 0.9 * worst.number:
            shortage = (
                f"{counted(worst.number, 'cluster')}{worst.where}, but they are so unequal that they count as only "
                f"{count_text(worst.effective)}"
            )
        yield Remark(
            SERIOUS if is_grave(worst) else ADVICE,
            f"There are {shortage}. With so few, intervals are too narrow and p-values too small, by the bootstrap "
            "too. Merge any rare levels, or use a finer column if subjects are independent beyond it.",
        )


# Terms that the models of both the weights and the outcome lack.


def wrong_form(form: FormEvidence) -> Iterator[Remark]:
    if form.move <= MATTERS:
        return
    them = "them" if form.terms[1:] else "it"
    remedy = f"Add {them} to every model." if form.adapted else f"Use --adapt, or add {them} to every model."
    if form.sure:
        size = f"{form.move:.0f}" if form.move >= 3 else f"{form.move:.1f}"
        consequence = (
            f"which would move the answer by about {size} standard errors. The methods can agree, and all be wrong."
        )
    else:
        consequence = f"which may matter: the outcome's models could not be fitted with {them}, to see how much."
    yield Remark(SERIOUS if form.sure else ADVICE, f"The models lack {listing(form.terms)}, {consequence} {remedy}")
