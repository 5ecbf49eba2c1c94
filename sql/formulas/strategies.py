"""A treatment strategy is a condition. Trying each level in it shows what a period is bound to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Apply, Column, Constant, Expression, Period, rewritten

# Columns of a clone's periods, which hold positions among the treatment's levels.
RECEIVED, PREVIOUS, BOUND = Column("received"), Column("previous"), Column("bound")
OFFSET = Column("offset")  # how many periods of the grid come before a clone's first
SKIPPED = Column("skipped")  # and how many before its subject's first
FREE = -1  # `bound` where every level is allowed
NO_PREVIOUS = -1  # `previous` in a subject's first period


def _number(value: float) -> Constant:
    return Constant(float(value))


def _sum(parts: Sequence[Expression]) -> Expression:
    half = len(parts) // 2
    return Apply("+", (_sum(parts[:half]), _sum(parts[half:]))) if half else parts[0]


def _position(is_level: Sequence[Expression]) -> Expression:
    return _sum([Apply("*", (_number(j), each)) for j, each in enumerate(is_level) if j])


def _or_minus_one(known: Expression, value: Expression) -> Expression:
    return Apply("-", (Apply("*", (known, Apply("+", (value, _number(1))))), _number(1)))


def _either(test: Expression, then: Expression, otherwise: Expression) -> Expression:
    return Apply("+", (Apply("*", (test, then)), Apply("*", (Apply("not", (test,)), otherwise))))


def _simplified(part: Expression) -> Expression:
    if isinstance(part, Apply) and all(isinstance(each, Constant) for each in part.arguments):
        return _number(NUMPY.evaluate(part, lambda _: None))
    return part


@dataclass(frozen=True)
class Treatment:
    """`levels` are the values of the column `key`, from the first level on, and `names` their text."""

    name: str
    key: str
    levels: list[float]
    names: list[str]

    @property
    def before_baseline(self) -> dict[str, float]:
        """What its lags are before a subject's first period."""
        return {self.key: self.levels[0]}

    def position(self, lag: int = 0) -> Expression:
        return _position([Apply("==", (Column(self.key, lag), _number(level))) for level in self.levels])

    @property
    def positions(self) -> dict[Column, Expression]:
        has_previous = Apply(">", (Apply("+", (Period(), OFFSET)), Apply("+", (SKIPPED, _number(1)))))
        return {RECEIVED: self.position(), PREVIOUS: _or_minus_one(has_previous, self.position(1))}


@dataclass(frozen=True)
class Strategy:
    """`choices` is how many levels a period allows. If that is one, `bound` is its position, and otherwise FREE.

    A strategy with a grace period `starts` the level at that position. If it does so at random, it has the `chances`
    s(k) of starting someone who is still untreated in period k. A clone is then bound to whichever of the two it has.
    """

    name: str
    words: str
    choices: Expression
    bound: Expression
    starts: int | None = None
    chances: tuple[float, ...] = ()

    def chance_of(self, bound: np.ndarray, previous: np.ndarray, period: np.ndarray) -> np.ndarray:
        """The strategy's own chance of giving the level that is bound."""
        starting = np.take([*self.chances, 1.0], period - 1, mode="clip")
        return np.where(previous > 0, 1.0, np.where(bound == self.starts, starting, 1 - starting))


@dataclass(frozen=True)
class Cloning:
    """Each of a subject's `trials` is cloned into every strategy. `inputs` are the columns and lags that are stored.

    The `strategies` are repeated for each of the cohort's `groups`. Each repeat is a group of clones, with its name.
    """

    treatment: Treatment
    strategies: Sequence[Strategy]
    names: Sequence[str]
    trials: int
    inputs: Sequence[Column]
    groups: Sequence[str]

    @property
    def copies(self) -> int:
        """Of each person-trial."""
        return len(self.strategies) // len(self.groups)

    def cohort_group(self, position: int) -> int:
        """Whose subjects follow the strategy at this position."""
        return position // self.copies

    def group_of(self, position: int) -> str:
        return self.groups[self.cohort_group(position)]

    def in_words(self, position: int) -> str:
        """For a message, after "strategy"."""
        group = self.group_of(position)
        return self.strategies[position].name + f" in group {group}" * bool(group)


def strategy_of(name: str, words: str, condition: Expression, treatment: Treatment) -> Strategy:
    """From a condition under the cohort's column names."""

    def allows(level: float) -> Expression:
        def tried(part: Expression) -> Expression:
            if part == Column(treatment.key, at_baseline=True):  # which in period 1 is the level that is tried
                return _either(Apply("==", (Period(), _number(1))), _number(level), part)
            return _number(level) if part == Column(treatment.key) else part

        return Apply("!=", (rewritten(condition, tried), _number(0)))

    allowed = [allows(level) for level in treatment.levels]
    choices = _sum(allowed)
    bound = _or_minus_one(Apply("==", (choices, _number(1))), _position(allowed))
    return Strategy(name, words, rewritten(choices, _simplified), rewritten(bound, _simplified))


def starting_at_random(name: str, words: str, level: int, chances: Sequence[float], treatment: Treatment) -> Strategy:
    """Start the `level` with these chances in the first periods, or else in the next, and keep to it."""
    untreated = [Apply("==", (Column(treatment.key, lag), _number(treatment.levels[0]))) for lag in (0, 1)]
    waits = Apply("and", (*untreated, Apply("<=", (Period(), _number(len(chances))))))
    return Strategy(name, words, _number(1), _either(waits, _number(0), _number(level)), level, tuple(chances))
