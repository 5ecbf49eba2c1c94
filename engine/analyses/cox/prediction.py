"""`--predict`: the risk and survival of covariate profiles, with their variances."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from dr_engine.analyses.cox.estimation import Regression, fit_regression, refitted
from dr_engine.analyses.cox.layout import Layout, last_exits, reported_times
from dr_engine.analyses.cox.options import CoxOptions
from dr_engine.analyses.cox.profiles import Profiles
from dr_engine.analyses.cox.sandwich import sum_of_squares
from dr_engine.conventions.errors import EstimationError, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.times import later, reached
from dr_engine.inference.product_limit import incidence_of, just_before, reciprocal_of_staying, survival_of
from dr_engine.models.cox.event_times import padded, tie_terms
from dr_engine.models.cox.partial_likelihood import CoxPoint, while_at_risk
from dr_engine.models.design_matrix import is_among
from dr_engine.models.sample import Sample
from dr_engine.results.figures import Curves, Line, thinned
from dr_engine.results.findings import Findings
from dr_engine.results.reporter import Reporter
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.blocks import Columns

# A profile's risk and survival from fitted hazards, and their derivatives in those hazards.
#
# From one model, S = exp(-H), with H following the tie rule. From a model of each cause, with Breslow's jumps h(k):
# S = prod(1 - sum of h(k)), and the risk is the sum of S(u-) h(1).


def with_predictive_ties(points: Sequence[CoxPoint]) -> list[CoxPoint]:
    if len(points) == 1:
        return list(points)
    breslow = [tie_terms(p.times.at_risk[0], p.times.failing[0], p.times.weight, p.times.weight, False) for p in points]
    return [replace(p, times=replace(p.times, ties=ties)) for p, ties in zip(points, breslow, strict=True)]


@dataclass(frozen=True)
class Predicted:
    """At the `time_ranks` of any cause's events. `hazards` is (causes, ranks); `places` has each cause's among them."""

    time_ranks: np.ndarray
    hazards: np.ndarray
    places: list[np.ndarray]
    spans: list[slice]
    scores: np.ndarray

    @classmethod
    def of(cls, points: Sequence[CoxPoint], design: np.ndarray, stratum: int, replicate: int = 0) -> "Predicted":
        """The event of interest comes first in `points`."""
        spans = [point.times.span(replicate, stratum) for point in points]
        jump_ranks = [point.times.time_rank[span] for point, span in zip(points, spans, strict=True)]
        time_ranks = jump_ranks[0] if len(jump_ranks) == 1 else np.unique(np.concatenate(jump_ranks))
        places = [np.searchsorted(time_ranks, each) for each in jump_ranks]
        scores = np.exp([point.coefficients[replicate] @ design for point in points])
        hazards = np.zeros((len(points), len(time_ranks)))
        for k, point in enumerate(points):
            hazards[k, places[k]] = scores[k] * point.times.ties.first[0, spans[k]]
        return cls(time_ranks, hazards, places, spans, scores)

    def curves(self) -> np.ndarray:
        """Risk and survival as (2, 1 + time ranks), from before the first. NaN once the causes' hazards pass 1."""
        if len(self.hazards) == 1:
            total = np.append(0.0, np.cumsum(self.hazards[0]))
            return np.array([-np.expm1(-total), np.exp(-total)])
        any_event = self.hazards.sum(0)
        curves = np.array([incidence_of(self.hazards[0], any_event), survival_of(any_event)])
        curves[:, np.logical_or.accumulate(any_event > 1 + 1e-9)] = np.nan
        return np.hstack([[[0.0], [1.0]], curves])

    def reached(self, time_rank: np.ndarray) -> np.ndarray:
        """The positions in `curves` of these time ranks."""
        return np.searchsorted(self.time_ranks, time_rank, side="right")

    def slopes(self, quantity: int, position: int) -> np.ndarray:
        """The derivatives of `curves()[quantity, position]` in `hazards`."""
        (risk, survival), slopes = self.curves(), np.zeros(self.hazards.shape)
        if len(self.hazards) == 1:
            slopes[0, :position] = -survival[position] if quantity else survival[position]
            return slopes
        # More of any event at u takes away the share 1/(1 - h(u)) of all that comes after.
        any_event = self.hazards.sum(0)[:position]
        after = survival[position] if quantity else risk[position] - risk[1 : position + 1]
        slopes[:, :position] = -after * reciprocal_of_staying(any_event)
        if not quantity:
            slopes[0, :position] += just_before(survival_of(any_event), 1.0)
        return slopes


# The variance of a prediction, through every baseline and every coefficient.


@dataclass(frozen=True)
class Gradient:
    """In one model's baseline `jumps` (estimands, risk sets) and `coefficients` (estimands, columns)."""

    jumps: np.ndarray
    coefficients: np.ndarray


def gradients(
    points: Sequence[CoxPoint], estimands: Sequence[tuple[Predicted, np.ndarray, int, int]]
) -> list[Gradient]:
    """For each model. An estimand is a profile's prediction and design, and the quantity and position in its curves."""
    loads = [np.zeros((len(estimands), len(point.times.time_rank))) for point in points]
    for i, (predicted, _, quantity, position) in enumerate(estimands):
        for k, slopes in enumerate(predicted.slopes(quantity, position)):
            loads[k][i, predicted.spans[k]] = predicted.scores[k] * slopes[predicted.places[k]]
    design, by_model = np.array([estimand[1] for estimand in estimands]), []
    for point, load in zip(points, loads, strict=True):
        sums = load @ point.jumps.T
        by_model.append(Gradient(load, design * sums[:, :1] - sums[:, 1:]))
    return by_model


def model_based(regression: Regression, gradient: Gradient) -> np.ndarray:
    """As R's survfit: the jumps are uncorrelated with each other and with the coefficients."""
    through_jumps = gradient.jumps**2 @ regression.fit.point.times.ties.second[0]
    return through_jumps + ((gradient.coefficients @ regression.inverse_information) * gradient.coefficients).sum(1)


def jackknifed(
    regressions: Sequence[Regression], points: Sequence[CoxPoint], by_model: Sequence[Gradient], clusters: int
) -> np.ndarray:
    parts = [_ModelInfluence(*each) for each in zip(regressions, points, by_model, strict=True)]
    influence, estimands = partial(_total, parts=parts), len(by_model[0].jumps)
    return np.diag(sum_of_squares(regressions[0].fitter.sample, influence, estimands, clusters))


class _ModelInfluence:
    """The predictions' derivatives in each row's weight, through one model. `baseline` has the jumps that they use."""

    def __init__(self, regression: Regression, baseline: CoxPoint, gradient: Gradient) -> None:
        self._point, times, loads = regression.fit.point, baseline.times, gradient.jumps
        self._by_score = gradient.coefficients @ regression.inverse_information
        self._by_event = padded(loads * times.ties.first[0] / times.weight)
        cost = loads * times.ties.second[0]  # of a unit of score in the risk set
        self._running, self._relief = times.running(cost), padded(loads * times.ties.second[1])
        self._tail = baseline.tail(cost)
        self._censoring = baseline.through_censoring(cost, lambda sums, values: sums[0] * values)

    def __call__(self, rows: Columns) -> np.ndarray:
        point, only = self._point, np.zeros(1, int)
        event, (last, before) = is_among(rows["exit_type"], point.model.events), point.risk_sets(rows, only)
        cost = while_at_risk(self._running, self._relief, last, before, event) + point.after_exit(
            self._tail, rows, only
        )
        direct = event * self._by_event.take(last, 1) - point.scores(point.design(rows), rows, only) * cost
        total = direct[:, 0] + self._by_score @ point.residuals(rows)
        return total + self._censoring.of(rows["exit_rank"], point.has_ended(rows)) if self._censoring else total


def _total(rows: Columns, parts: Sequence[_ModelInfluence]) -> np.ndarray:
    return np.sum([part(rows) for part in parts], 0)


# `--predict`: each profile's risk and survival, from the fitted model and one of each competing event.

_NUMBERS, _MOST_ESTIMANDS, _MOST_PLOTTED = 2**22, 64, 12  # a pass holds estimands x event times


@dataclass(frozen=True)
class Prediction:
    """`regressions` has the event of interest first. `last` is the end of follow-up in each profile's stratum."""

    layout: Layout
    profiles: Profiles
    regressions: list[Regression]
    at: np.ndarray
    last: np.ndarray

    def of(self, points: Sequence[CoxPoint], profile: int, replicate: int = 0) -> tuple[Predicted, np.ndarray]:
        """And the positions of `at` in its curves."""
        predicted = Predicted.of(points, self.profiles.design[:, profile], self.profiles.stratum[profile], replicate)
        return predicted, predicted.reached(reached(self.layout.times, self.at))

    def values(self, points: Sequence[CoxPoint], replicate: int = 0) -> np.ndarray:
        """Risk and survival, as (profiles, 2, times)."""
        predictions = (self.of(points, profile, replicate) for profile in range(len(self.last)))
        values = np.array([predicted.curves()[:, positions] for predicted, positions in predictions])
        return np.where(later(self.at, self.last[:, None, None]), np.nan, values)

    def replicates(self, sample: Sample, point: CoxPoint, coefficients: np.ndarray) -> np.ndarray:
        """The same for a batch, whose first model has been refitted; NaN where a fit has failed."""
        points, failed = [point], np.isnan(coefficients[:, self.regressions[0].free]).any(1)
        for regression in self.regressions[1:]:
            point, (coefficients,) = refitted(regression, sample, ())
            points.append(point)
            failed |= np.isnan(coefficients[:, regression.free]).any(1)
        points = with_predictive_ties(points)
        values = np.array([self.values(points, replicate) for replicate in range(sample.replicates)])
        return np.where(failed[:, None, None, None], np.nan, values)


def prepare(cohort: Cohort, layout: Layout, main: Regression, profiles: Profiles, options: CoxOptions) -> Prediction:
    sample, model, regressions = main.fitter.sample, layout.model, [main]
    for code in () if options.fine_gray else cohort.exit_types_with("competing"):
        if cohort.exit_types[code].count:
            name = f"status {cohort.exit_types[code].label} Cox"
            competing = replace(model, name=name, risk=replace(model.risk, events=[code]))
            try:
                regressions.append(fit_regression(sample, competing, truncated=False))
            except EstimationError as fault:
                raise EstimationError(
                    f"--predict needs a model of status {cohort.exit_types[code].label} too. {fault}"
                ) from None
    last = last_exits(sample.executor, layout)
    return Prediction(layout, profiles, regressions, reported_times(layout, last, options), last[profiles.stratum])


def report_predictions(
    journal: Journal,
    findings: Findings,
    reporter: Reporter,
    prediction: Prediction,
    replicates: np.ndarray | None,
    *,
    robust: bool,
    time_label: str,
) -> None:
    main, names, at = prediction.regressions[0], prediction.profiles.names, prediction.at
    points = with_predictive_ties([regression.fit.point for regression in prediction.regressions])
    values = prediction.values(points)
    variances = np.full(values.shape, np.nan)
    if replicates is None:
        variances = _variances(prediction, points, values, robust=robust)
    # One minus Fine and Gray's risk is not the chance of being free of events.
    quantities = [("risk", "risk"), ("survival", "log-log")][: 1 if main.fitter.model.risk.competing else 2]
    is_unsettled, lines = bool(((main.finite != main.free) | main.lone).any()), []
    for p, name in enumerate(names):
        for q, (quantity, scale) in enumerate(quantities):
            drawn = None if replicates is None else replicates[:, p, q]
            labels: dict[str, Any] = {"group": name, "time": at}
            # A risk of 0 has seen no event, nor has a survival of 1.
            estimate = reporter.add(
                main.method,
                quantity,
                values[p, q],
                variances[p, q],
                drawn,
                scale=scale,
                withheld=is_unsettled | (values[p, q] == q),
                **labels,
            )
            if findings.shown:
                findings.shown.add(main.method, quantity, estimate, **labels)
            if quantity == "risk" and p < _MOST_PLOTTED:
                lines.append(_line(prediction, points, p, (at, estimate.interval.lower, estimate.interval.upper)))
    shown = f"the first {_MOST_PLOTTED} profiles" if len(names) > _MOST_PLOTTED else "each profile"
    title = f"Predicted risk of {{outcome}} for {shown}, with {100 * reporter.level:g}% intervals"
    findings.figures["predictions"] = Curves(title, time_label, "Risk", lines)
    _warn(journal, prediction, values, is_unsettled=is_unsettled)


def _variances(prediction: Prediction, points: Sequence[CoxPoint], values: np.ndarray, *, robust: bool) -> np.ndarray:
    """From one model, survival is one minus risk. `values` that are NaN get none."""
    regressions, variances = prediction.regressions, np.full(values.shape, np.nan)
    cells = iter(np.argwhere(~np.isnan(values[:, : min(2, len(points))])))
    size = int(np.clip(_NUMBERS // max(1, len(prediction.layout.times)), 1, _MOST_ESTIMANDS))
    while batch := list(islice(cells, size)):
        predicted = {p: prediction.of(points, p) for p in {cell[0] for cell in batch}}
        estimands = [(predicted[p][0], prediction.profiles.design[:, p], q, predicted[p][1][t]) for p, q, t in batch]
        slopes, place = gradients(points, estimands), tuple(np.array(batch).T)
        if robust or len(points) > 1:
            variances[place] = jackknifed(regressions, points, slopes, prediction.layout.clusters)
        else:
            variances[place] = model_based(regressions[0], slopes[0])
    return variances if len(points) > 1 else variances[:, [0, 0]]


def _line(
    prediction: Prediction, points: Sequence[CoxPoint], profile: int, bars: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> Line:
    predicted, times = prediction.of(points, profile)[0], prediction.layout.times
    x = np.concatenate([[min(times[0], 0.0)], times[predicted.time_ranks - 1], prediction.last[[profile]]])
    risk = predicted.curves()[0]
    kept = thinned(len(x))
    name = prediction.profiles.names[profile]
    return Line(name, x[kept], np.append(risk, risk[-1])[kept], bars=bars, source=("", name, ""))


def _warn(journal: Journal, prediction: Prediction, values: np.ndarray, *, is_unsettled: bool) -> None:
    names, unfollowed = np.array(prediction.profiles.names), later(prediction.at, prediction.last[:, None])
    if unfollowed.any():
        journal.warn(
            f"Predictions past the end of follow-up are empty, for the profile {listing(names[unfollowed.any(1)], 3)}."
        )
    if (impossible := np.isnan(values[:, 0]) & ~unfollowed).any():
        journal.warn(
            f"For the profile {listing(names[impossible.any(1)], 3)}, the causes' hazards add up to more than 1 "
            "where few are at risk, so later predictions are empty. Use an earlier --at."
        )
    if is_unsettled:
        journal.warn("A coefficient has no variance, so the predictions have no intervals.")
    if (eventless := values[:, 0] == 0).any():
        journal.warn(
            f"For the profile {listing(names[eventless.any(1)], 3)}, the risk is 0 only because no event has been seen "
            "by then, in its stratum if there are any. It has no interval."
        )
    if not all(regression.free.all() for regression in prediction.regressions):
        journal.warn(
            "A dropped term counts for nothing in the predictions, which hold only for profiles like the cohort."
        )
