"""Newton's method for many fits at once, one per bootstrap replicate, fed by sums over the data."""

from dataclasses import dataclass

import numpy as np

# Tolerances on score' information^-1 score, the squared distance to the maximum in standard errors.
# The step that meets one is still taken, which squares the remaining error.
ESTIMATE_TOLERANCE, REPLICATE_TOLERANCE = 1e-9, 1e-6
_NEAR, _NOTHING = 1e-3, 1e-11  # such distances, for `skip_last_pass`
_MOST_EVALUATIONS = 80
_STEADY, _STILL_STEADY = 0.05, 0.5  # how far a step may be from the last, as a share of it: before a leap, and after
_LAST_STEPS = 2  # which put the finite coefficients right again
_ALIASED, _FLAT = 1e-10, 1e-14


def sweep(information: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert (fits, p, p) matrices column by column, skipping a column whose pivot is at most `floor`.

    Returns the inverses, zero in skipped rows and columns, and which were skipped. Going in order makes
    the later of two aliased terms the one that is dropped.
    """
    matrix = np.array(information, dtype=float)
    skipped = np.zeros(matrix.shape[:2], bool)
    for j in range(matrix.shape[1]):
        pivot = matrix[:, j, j].copy()
        skipped[:, j] = ~(pivot > floor[:, j])
        pivot[skipped[:, j]] = np.inf
        column = matrix[:, :, j].copy()
        scaled = column / pivot[:, None]
        matrix -= column[:, :, None] * scaled[:, None, :]
        matrix[:, j, :] = matrix[:, :, j] = scaled
        matrix[:, j, j] = -1 / pivot
    kept = ~skipped
    return np.where(kept[:, :, None] & kept[:, None, :], -matrix, 0.0), skipped


def inverse(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`sweep` for one matrix."""
    inverted, skipped = sweep(information[None], _ALIASED * np.abs(np.diag(information))[None])
    return inverted[0], skipped[0]


@dataclass(frozen=True)
class Derivatives:
    """A log-likelihood (fits,), its score (fits, p) and its information (fits, p, p).

    `size` is the information's diagonal before any cancellation, if that differs from it.
    """

    likelihood: np.ndarray
    score: np.ndarray
    information: np.ndarray
    size: np.ndarray | None = None


class Newton:
    """Call `update` with the sums at `coefficients[active]` until `done`.

    A step that lowers the likelihood is halved. `extent` is how far each column ranges from its centre,
    which tells a coefficient that is running to infinity from one that has settled.

    Towards infinity every step is the same, and leaves 1/e of the distance. Once two agree, all but the last few are
    taken in one leap. If the step after that is not the same again, the leap is taken back.

    With `skip_last_pass`, a fit stops without its last pass when the next Newton step is predicted to be negligible.
    The `covariance` is then one step old, so do not use it for standard errors.
    """

    def __init__(
        self,
        start: np.ndarray,
        extent: np.ndarray,
        tolerance: float,
        *,
        linear: bool = False,
        skip_last_pass: bool = False,
    ) -> None:
        fits, width = start.shape
        self.coefficients = start.astype(float)
        self.covariance = np.zeros((fits, width, width))
        self.aliased = np.zeros((fits, width), bool)
        self.diverging = np.zeros((fits, width), bool)
        self.converged = np.zeros(fits, bool)
        self.active = np.arange(fits)
        self._extent, self._tolerance, self._linear, self._skip_last_pass = extent, tolerance, linear, skip_last_pass
        self._step = np.zeros((fits, width))
        self._best = np.full(fits, -np.inf)
        self._distance = np.zeros(fits)
        self._evaluations = 0
        self._leap = np.zeros(fits)  # the further steps that have just been taken
        self._may_leap = np.ones(fits, bool)

    @property
    def done(self) -> bool:
        return not len(self.active)

    @property
    def uninformed(self) -> np.ndarray:
        """The columns that are aliased, or that separation has made flat. They have no standard error."""
        return np.einsum("bjj->bj", self.covariance) == 0

    def update(self, sums: Derivatives) -> None:
        likelihood, score, information, size = sums.likelihood, sums.score, sums.information, sums.size
        first, self._evaluations = not self._evaluations, self._evaluations + 1
        size = np.einsum("bjj->bj", information) if size is None else size
        best = self._best[self.active]
        improved = (likelihood >= best - 1e-10 * (1 + np.abs(best))) | self._linear
        improved &= np.isfinite(likelihood) & np.isfinite(information).all((1, 2))

        floor = np.where(self.aliased[self.active], np.inf, (_ALIASED if first else _FLAT) * size)
        covariance, skipped = sweep(information[improved], floor[improved])
        step = np.einsum("bij,bj->bi", covariance, score[improved])
        is_steady = self._is_like_the_last(self.active[improved], step)
        stands = is_steady | (self._leap[self.active[improved]] == 0)
        improved[improved] = stands
        self._retreat(self.active[~improved])

        moving, score = self.active[improved], score[improved]
        self.covariance[moving], skipped, step = covariance[stands], skipped[stands], step[stands]
        if first:
            self.aliased[moving] = skipped
        # Towards infinity the likelihood levels off while the steps stay long, or the column goes flat.
        long = np.abs(step) * self._extent > 0.05
        self.diverging[moving] = long | (skipped & ~self.aliased[moving])
        self._best[moving], self._step[moving] = likelihood[improved], step
        self.coefficients[moving] += step
        if self._linear:  # the first step solves it; a second pass confirms that, and gives the residuals
            self.converged[moving], self.diverging[moving] = not first, False
        else:
            distance = (step * score).sum(1)
            self.converged[moving] = self._has_arrived(distance, self._distance[moving], long.any(1))
            self._leap_ahead(moving, distance, is_steady[stands] & long.any(1))
            self._distance[moving] = distance
        unfinished = ~self.converged[self.active] & (improved | (not first))
        self.active = self.active[unfinished & (self._evaluations < _MOST_EVALUATIONS)]

    def _is_like_the_last(self, fits: np.ndarray, step: np.ndarray) -> np.ndarray:
        last = self._step[fits] * self._extent
        allowed = np.where(self._leap[fits] > 0, _STILL_STEADY, _STEADY)
        return np.abs(step * self._extent - last).max(1, initial=0) < allowed * np.abs(last).max(1, initial=0)

    def _retreat(self, fits: np.ndarray) -> None:
        """Take back a leap whole, or else half of the step."""
        leapt, plain = fits[self._leap[fits] > 0], fits[self._leap[fits] == 0]
        self.coefficients[leapt] -= self._leap[leapt, None] * self._step[leapt]
        self._leap[leapt], self._may_leap[leapt] = 0, False
        self._step[plain] /= 2
        self.coefficients[plain] -= self._step[plain]

    def _leap_ahead(self, fits: np.ndarray, distance: np.ndarray, is_steady: np.ndarray) -> None:
        """By whole steps, so that the fit ends where it would have without."""
        before = self._distance[fits]
        runs_away = is_steady & self._may_leap[fits] & (distance > 0.3 * before) & (distance < 0.45 * before)
        steps = np.floor(np.log(np.maximum(distance / self._tolerance, 1))) - _LAST_STEPS
        self._leap[fits] = leap = np.where(runs_away & (steps > 1), steps, 0)
        self.coefficients[fits] += leap[:, None] * self._step[fits]

    def _has_arrived(self, distance: np.ndarray, before: np.ndarray, long: np.ndarray) -> np.ndarray:
        """Near a maximum, a distance goes as the square of the one `before`. Towards infinity it is a third of it."""
        arrived = distance < self._tolerance
        if self._skip_last_pass:
            arrived |= (distance < _NEAR) & (distance**3 < _NOTHING * before**2)
        # A column with an outlier makes even a late step long. Going on keeps that from passing for divergence.
        return arrived & ~(long & (distance < before / 5))

    def finish_least_squares(self, fits: np.ndarray, squares: np.ndarray, score: np.ndarray) -> np.ndarray:
        """End these fits if their step was short, and take what it explains from their squared residuals.

        After a long step that subtraction would lose digits, so the fit goes on and its `squares` stay as they are.
        """
        explained = (self._step[fits] * score).sum(1)
        short = (explained < squares / 2) & np.isfinite(self._best[fits])  # sums that overflow give no step
        self.converged[fits[short]] = True
        self.active = self.active[~self.converged[self.active]]
        return np.where(short, squares - explained, squares)
