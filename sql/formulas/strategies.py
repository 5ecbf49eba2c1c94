"""A treatment strategy is a condition. Trying each level in it shows what a period is bound to."""

from collections.abc import Sequence
from dataclasses import dataclass

from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import Apply, Column, Constant, Expression, Period, rewritten

# Columns of a clone's periods, which hold positions among the treatment's levels.
RECEIVED, PREVIOUS, BOUND = Column("received"), Column("previous"), Column("bound")
OFFSET = Column("offset")  # how many of its subject's periods come before a clone's first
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
        has_previous = Apply(">", (Apply("+", (Period(), OFFSET)), _number(1)))
        return {RECEIVED: self.position(), PREVIOUS: _or_minus_one(has_previous, self.position(1))}


@dataclass(frozen=True)
class Strategy:
    """`choices` is how many levels a period allows. If that is one, `bound` is its position, and otherwise FREE."""

    name: str
    words: str
    choices: Expression
    bound: Expression


@dataclass(frozen=True)
class Cloning:
    """Each of a subject's `trials` is cloned into every strategy. `inputs` are the columns and lags that are stored."""

    treatment: Treatment
    strategies: Sequence[Strategy]
    trials: int
    inputs: Sequence[Column]


def strategy_of(name: str, words: str, condition: Expression, treatment: Treatment) -> Strategy:
    """From a condition under the cohort's column names."""

    def allows(level: float) -> Expression:
        tried = rewritten(condition, lambda part: _number(level) if part == Column(treatment.key) else part)
        return Apply("!=", (tried, _number(0)))

    allowed = [allows(level) for level in treatment.levels]
    choices = _sum(allowed)
    bound = _or_minus_one(Apply("==", (choices, _number(1))), _position(allowed))
    return Strategy(name, words, rewritten(choices, _simplified), rewritten(bound, _simplified))
