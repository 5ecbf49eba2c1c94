"""The expressions of the formula language, as a tree of a few fixed operations.

Text is read with Python's parser but never evaluated by Python.
"""

import ast
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from dr_engine.conventions import limits
from dr_engine.conventions.errors import FormulaError, shortened, suggestion


@dataclass(frozen=True)
class Column:
    """A column's value `lag` periods before this one or, `at_baseline`, before the unit's first."""

    name: str
    lag: int = 0
    at_baseline: bool = field(default=False, kw_only=True)

    @property
    def moving(self) -> "Column":
        """The column whose value in the first period this is."""
        return replace(self, at_baseline=False)


@dataclass(frozen=True)
class Period:
    """The period's number, from 1."""

    lag: int = 0


@dataclass(frozen=True)
class Constant:
    value: float | str


@dataclass(frozen=True)
class Apply:
    operation: str
    arguments: tuple["Expression", ...]


Expression = Column | Period | Constant | Apply
TRIAL = Column("trial")  # in `emulate`, the period in which a trial starts

FUNCTIONS = ("log", "exp", "sqrt", "abs", "I", "lag", "baseline", "total", "C", "rcs", "strata")
COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]+)` | "(?P<double>[^"]*)" | '(?P<single>[^']*)'
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d][\w.]*)(?P<call>\s*\()?
      | (?P<reference>,\s*ref\s*=(?!=))
      | (?P<symbol>\*\*|[<>=!]=|&&?|\|\|?|[-+*/^:<>!(),\[\]]) | (?P<space>\s+) | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_SPELLINGS = {"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_KEYWORDS = ("and", "or", "not", "in")
_TRUTH = {"TRUE": 1.0, "True": 1.0, "true": 1.0, "FALSE": 0.0, "False": 0.0, "false": 0.0}


class Parser:
    """Swaps every name and string for a placeholder, so that no parser ever sees a user's text."""

    functions: tuple[str, ...] = FUNCTIONS

    def __init__(self, text: str, *, periods: bool, longest: int = limits.FORMULA_LENGTH) -> None:
        self.text, self._periods = text, periods
        self._leaves: dict[str, Expression] = {}
        self._keys: dict[Expression, str] = {}
        self._spelling: dict[str, str] = {}
        self._typed: dict[str, str] = {}
        if len(text) > longest:
            raise self.refusal(f"it is longer than the limit of {longest:,} characters")
        self.tame = _TOKEN.sub(self._swap, text).strip()
        depth = 0
        for character in self.tame:
            depth += (character in "([") - (character in ")]")
            if depth > limits.FORMULA_NESTING:
                raise self.refusal(f"brackets nest past the limit of {limits.FORMULA_NESTING}")

    def refusal(self, reason: str) -> FormulaError:
        return FormulaError(f"Cannot use {shortened(self.text)!r}: {reason}{'' if reason.endswith('?') else '.'}")

    def spelled(self, tame: str) -> str:
        """Tame text with the user's own names put back."""
        return re.sub(r"\bv\d+\b", lambda match: self._spelling[match[0]], tame)

    def typed(self, tame: str) -> str:
        """The same with their backticks, so that it can be parsed again."""
        return re.sub(r"\bv\d+\b", lambda match: self._typed[match[0]], tame)

    def is_column(self, key: str) -> bool:
        return isinstance(self._leaves[key], Column)

    def syntax(self, tame: str) -> ast.expr:
        try:
            tree = ast.parse(tame.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.refusal("check its brackets and operators, and put odd names in backticks") from None
        for node in ast.walk(tree) if "ref=" in tame else ():
            if isinstance(node, ast.Call) and node.keywords and (node is not tree or ast.unparse(node.func) != "C"):
                raise self.refusal("ref= belongs in a term such as C(x, ref=1)")
        return tree

    def expression(self, node: ast.expr, depth: int = 0) -> Expression:
        if depth > 2 * limits.FORMULA_NESTING:
            raise self.refusal("an expression is nested too deeply; compute it as a column first")

        def apply(operation: str, *nodes: ast.expr) -> Apply:
            return Apply(operation, tuple(self.expression(each, depth + 1) for each in nodes))

        match node:
            case ast.Name(id=name) if name in self._leaves:
                return self._leaves[name]
            case ast.Constant(value=int() | float() as value):
                return Constant(float(value))
            case ast.UnaryOp(op=ast.UAdd(), operand=inner) | ast.Call(func=ast.Name(id="I"), args=[inner]):
                return self.expression(inner, depth + 1)
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
                return Constant(-float(value))
            case ast.UnaryOp(op=ast.USub()):
                return apply("-", ast.Constant(0), node.operand)
            case ast.UnaryOp(op=ast.Not()):
                return apply("not", node.operand)
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return apply(_ARITHMETIC[type(node.op)], node.left, node.right)
            case ast.BoolOp():
                return apply("and" if isinstance(node.op, ast.And) else "or", *node.values)
            case ast.Compare(ops=[ast.In() | ast.NotIn() as test], comparators=[ast.List() | ast.Tuple() as of]):
                if not of.elts:
                    raise self.refusal("the list after `in` is empty")
                among = Apply("or", tuple(apply("==", node.left, each) for each in of.elts))
                return among if isinstance(test, ast.In) else Apply("not", (among,))
            case ast.Compare() if all(type(test) in COMPARISONS for test in node.ops):
                sides = [node.left, *node.comparators]
                tests = [apply(COMPARISONS[type(op)], *sides[i : i + 2]) for i, op in enumerate(node.ops)]
                return tests[0] if len(tests) == 1 else Apply("and", tuple(tests))
            case ast.Call(func=ast.Name(id="log" | "exp" | "sqrt" | "abs" as name), args=[argument]):
                return apply(name, argument)
            case ast.Call(func=ast.Name(id="lag" | "baseline" | "total" as name)) if not self._periods:
                raise self.refusal(
                    f"{name}() counts periods, so only the formulas of `estimate` and `emulate` can use it"
                )
            case ast.Call(func=ast.Name(id="lag"), args=[argument, *rest]):
                return self._lagged(self.expression(argument, depth + 1), rest)
            case ast.Call(func=ast.Name(id="baseline"), args=[argument]):
                return self._at_baseline(self.expression(argument, depth + 1))
            case ast.Call(func=ast.Name(id="total"), args=[argument]):
                return total_of(self._lagged(self.expression(argument, depth + 1), []))
            case ast.Call(func=ast.Name(id="C" | "rcs" | "strata" as name)):
                raise self.refusal(f"{name}() must be a term of a model, not part of an expression")
        raise self.refusal(f"{self.spelled(ast.unparse(node))} is not in the formula language")

    def _lagged(self, inner: Expression, rest: list[ast.expr]) -> Expression:
        match rest:
            case []:
                periods = 1
            case [ast.Constant(value=int() as periods)] if periods >= 1:
                pass
            case _:
                raise self.refusal("write lag(x) or lag(x, n) with a whole number n of at least 1")
        lagged = shifted(inner, periods)
        if any(isinstance(part, Column) and part.lag > limits.LAG for part in walk(lagged)):
            raise self.refusal(f"a lag is past the limit of {limits.LAG} periods")
        return lagged

    def _at_baseline(self, inner: Expression) -> Expression:
        if any(isinstance(part, Period) for part in walk(inner)):
            raise self.refusal("baseline() takes columns, since in the first period total() is 0 and period is 1")
        return rewritten(inner, lambda part: replace(part, at_baseline=True) if isinstance(part, Column) else part)

    def _swap(self, token: re.Match[str]) -> str:
        name, text = token["name"], token["double"] if token["double"] is not None else token["single"]
        if token["other"]:
            hint = {"=": "compare with ==", "~": "give the right-hand side alone"}
            advice = hint.get(token["other"], "put odd column names in backticks")
            raise self.refusal(f"{token['other']!r} is not in the formula language; {advice}")
        if token["number"] and not math.isfinite(float(token["number"])):
            raise self.refusal("a number is too large")
        if token["reference"]:
            return ", ref="
        if name in _KEYWORDS or token["number"]:
            return f" {token[0]} "
        if token["symbol"] or token["space"]:
            return _SPELLINGS.get(token[0], token["symbol"] or " ")
        if token["call"]:
            if name not in self.functions:
                nearest = suggestion(name, self.functions)
                raise self.refusal(
                    f"{name}() is not one of {', '.join(self.functions)}" + (f".{nearest}" if nearest else "")
                )
            return f" {name}("
        leaf: Expression
        if text is not None or name in _TRUTH:
            leaf = Constant(unicodedata.normalize("NFC", text) if text is not None else _TRUTH[name])
        else:
            leaf = Period() if name == "period" and self._periods else Column(name or token["quoted"])
        key = self._keys.setdefault(leaf, f"v{len(self._keys)}")
        self._leaves[key], self._spelling[key], self._typed[key] = leaf, token["quoted"] or token[0], token[0]
        return f" {key} "


def total_of(previous: Expression) -> Expression:
    """total(x) is the running sum of lag(x) from period 2 on. So it reads no current value, and can be lagged."""
    return Apply("total", (Apply("*", (Apply(">", (Period(), Constant(1.0))), previous)),))


def parse_condition(text: str, *, periods: bool = False) -> Expression:
    parser = Parser(text, periods=periods, longest=limits.CONDITION_LENGTH)
    return parser.expression(parser.syntax(parser.tame))


def membership(expression: Expression) -> tuple[Expression, list[float | str]] | None:
    """If this is `x in [constants]`, which is held as a run of `or`: x, and the constants."""
    if not (isinstance(expression, Apply) and expression.operation == "or"):
        return None
    tests = [each.arguments for each in expression.arguments if isinstance(each, Apply) and each.operation == "=="]
    values = [right.value for left, right in tests if isinstance(right, Constant) and left == tests[0][0]]
    return (tests[0][0], list(dict.fromkeys(values))) if len(values) == len(expression.arguments) else None


def walk(expression: Expression) -> Iterator[Expression]:
    """Every part of an expression, innermost first."""
    if isinstance(expression, Apply):
        for argument in expression.arguments:
            yield from walk(argument)
    yield expression


def rewritten(expression: Expression, change: Callable[[Expression], Expression]) -> Expression:
    """The expression with `change` applied to every part, innermost first."""
    if isinstance(expression, Apply):
        expression = Apply(expression.operation, tuple(rewritten(e, change) for e in expression.arguments))
    return change(expression)


def shifted(expression: Expression, periods: int) -> Expression:
    """lag(log(x)) is log(lag(x)): a lag moves down to the columns."""

    def earlier(part: Expression) -> Expression:
        if isinstance(part, Period) or (isinstance(part, Column) and not part.at_baseline):
            return replace(part, lag=part.lag + periods)
        return part

    return rewritten(expression, earlier)


def columns_in(*expressions: Expression) -> list[Column]:
    return list(dict.fromkeys(part for each in expressions for part in walk(each) if isinstance(part, Column)))


def moving_columns(*expressions: Expression) -> list[str]:
    """The names of those that are not read at baseline alone."""
    return list(dict.fromkeys(column.name for column in columns_in(*expressions) if not column.at_baseline))


def totals_in(*expressions: Expression) -> list[Apply]:
    """The running sums, each after any that it contains."""
    parts = (part for each in expressions for part in walk(each))
    return list(dict.fromkeys(part for part in parts if isinstance(part, Apply) and part.operation == "total"))


def is_constant(expression: Expression) -> bool:
    return not any(isinstance(part, Column | Period) for part in walk(expression))


def as_term(expression: Expression, *, quoted: bool = True) -> str:
    """An expression without total(), as a model term. Unless `quoted`, odd names lose their backticks."""

    def written(part: Expression, bracketed: bool = False) -> str:
        match part:
            case Column(at_baseline=True):
                return f"baseline({written(part.moving)})"
            case Column(lag=lag) | Period(lag=lag) if lag:
                return f"lag({written(replace(part, lag=0))}{f', {lag}' * (lag > 1)})"
            case Period():
                return "period"
            case Column(name):
                plain = re.fullmatch(r"[^\W\d][\w.]*", name) and name not in (*_TRUTH, *_KEYWORDS, "period")
                return name if plain or not quoted else f"`{name}`"
            case Constant(str() as text):
                return f"'{text}'" if '"' in text else f'"{text}"'
            case Constant(float() as value):
                text = repr(value).removesuffix(".0")
                return f"({text})" if bracketed and value < 0 else text
            case Apply(function, (argument,)) if function in FUNCTIONS:
                return f"{function}({written(argument)})"
            case Apply("not", (argument,)):
                text = f"not {written(argument, True)}"
            case Apply(operation, arguments):
                compares = operation in COMPARISONS.values()
                parts = (written(each, not (compares and isinstance(each, Constant))) for each in arguments)
                text = f" {operation} ".join(parts)
        return f"({text})" if bracketed else text

    is_arithmetic = isinstance(expression, Apply) and expression.operation not in FUNCTIONS
    return f"I({written(expression)})" if is_arithmetic else written(expression)
