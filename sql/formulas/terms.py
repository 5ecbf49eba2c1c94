"""Wilkinson formulas: formulaic expands `+ : * -` into terms, and each factor becomes an expression."""

import ast
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from dr_engine.conventions import limits
from dr_engine.conventions.errors import FormulaError, OptionError, listing
from dr_engine.sql.cohort.cohort import Cohort, Role
from dr_engine.sql.cohort.exit_types import exit_types_named
from dr_engine.sql.formulas.expressions import (
    FUNCTIONS,
    Column,
    Constant,
    Expression,
    Parser,
    as_term,
    columns_in,
    is_constant,
)
from dr_engine.sql.sources.source import folded


@dataclass(frozen=True)
class Factor:
    """One part of a term. `knots` is a count or the knots themselves, for rcs(). `reference` is C()'s.

    A factor that was parsed has its `text`, which differs from its label by any backticks.
    """

    label: str
    expression: Expression
    categorical: bool = False
    knots: int | tuple[float, ...] | None = None
    reference: float | str | None = None
    text: str = field(default="", compare=False)

    @property
    def typed(self) -> str:
        return self.text or (f"C({as_term(self.expression)})" if self.categorical else as_term(self.expression))

    def __str__(self) -> str:
        return self.label if self.reference is None else f"C({self.label}, ref={as_term(Constant(self.reference))})"


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    """A right-hand side. The intercept is implicit. `absent` are the terms that it removes, but never had."""

    terms: tuple[Term, ...] = ()
    strata: tuple[Factor, ...] = ()
    absent: tuple[str, ...] = field(default=(), compare=False)

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys([*(factor for term in self.terms for factor in term), *self.strata]))

    @property
    def columns(self) -> list[str]:
        used = columns_in(*(factor.expression for factor in self.factors))
        return list(dict.fromkeys(column.name for column in used))

    @property
    def categorical_columns(self) -> list[str]:
        """Columns that the user declared to be labels."""
        return [f.expression.name for f in self.factors if f.categorical and isinstance(f.expression, Column)]

    @property
    def referenced_columns(self) -> list[str]:
        return [f.expression.name for f in self.factors if f.reference is not None and isinstance(f.expression, Column)]

    @property
    def typed(self) -> str:
        """Text that is parsed to this formula."""
        terms = [":".join(factor.typed for factor in term) for term in self.terms]
        return " + ".join([*terms, *(f"strata({factor.text})" for factor in self.strata)]) or "1"

    def __add__(self, other: "Formula") -> "Formula":
        terms = tuple(dict.fromkeys(self.terms + other.terms))
        return Formula(terms, self.strata + other.strata, self.absent + other.absent)

    def __str__(self) -> str:
        terms = [":".join(map(str, term)) for term in self.terms]
        return " + ".join([*terms, *(f"strata({factor.label})" for factor in self.strata)]) or "1"


def parse_formula(text: str, *, periods: bool = False, strata: bool = False) -> Formula:
    """Parse a right-hand side. `periods` allows lag() and period; `strata` allows strata()."""
    parser = Parser(text, periods=periods)
    terms: list[Term] = []
    strata_factors: list[Factor] = []
    expanded, absent = _expand(parser)
    for sources in expanded:
        nodes = [parser.syntax(source) for source in sources]
        if any(isinstance(node, ast.Constant) for node in nodes):
            if sources != ["1"]:
                raise parser.refusal("the only number allowed as a term is 1; do arithmetic inside I()")
        elif any(source.startswith("strata(") for source in sources):
            if not strata:
                raise parser.refusal("strata() belongs in Cox models; use C() or --group here")
            if len(nodes) > 1 or not isinstance(nodes[0], ast.Call) or not nodes[0].args:
                raise parser.refusal("strata(x) must stand alone; interact with C(x) instead")
            strata_factors += [_factor(parser, node, categorical=True) for node in nodes[0].args]
        else:
            terms.append(tuple(_factor(parser, node) for node in nodes))
    return Formula(tuple(sorted(terms, key=len)), tuple(strata_factors), absent)


def split_sides(text: str) -> tuple[str, str]:
    """The text on each side of a ~ that is outside quotes; the left is empty if there is none."""
    match = re.match(r"""((?:`[^`]*`|"[^"]*"|'[^']*'|[^~`"'])*)~""", text[: limits.FORMULA_LENGTH])
    return (match[1].strip(), text[match.end() :]) if match else ("", text)


def formula_of(names: Sequence[str], is_column: Callable[[str], bool], *, periods: bool = False) -> Formula:
    """The sum of a list such as --covariates, whose entries are column names or terms."""
    formula = Formula()
    for name in names:
        if not is_column(name) and re.search(rf"\b({'|'.join(FUNCTIONS)})\(|[`+:*]|^period$", name):
            formula += parse_formula(name, periods=periods, strata=not periods)
        else:
            formula += Formula(((Factor(name, Column(name)),),))
    return formula


def _expand(parser: Parser) -> tuple[list[list[str]], tuple[str, ...]]:
    """Each term's factors, as tame text; and the terms that are removed in vain."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    def most_terms(node: Any) -> float:
        if not hasattr(node, "operator"):
            return 1
        symbol, counts = node.operator.symbol, [most_terms(argument) for argument in node.args]
        if symbol not in ("+", "-", ":", "*"):
            raise parser.refusal(f"terms combine with + : * and -; put arithmetic such as {symbol} inside I()")
        if symbol == "-" and getattr(node.args[-1], "token", None) == "1":
            raise parser.refusal("every model has an intercept, which cannot be removed")
        return {":": math.prod(counts), "*": math.prod(c + 1 for c in counts) - 1}.get(symbol, sum(counts))

    if not parser.tame:
        raise parser.refusal("it is empty; write 1 for a model with no covariates")
    wilkinson = DefaultFormulaParser(include_intercept=False)
    try:
        if most_terms(wilkinson.get_ast(parser.tame)) > limits.DESIGN_COLUMNS:
            raise parser.refusal(f"it expands past the limit of {limits.DESIGN_COLUMNS:,} terms")
        tame = _respelled(parser, wilkinson.get_ast(parser.tame))
        absent = tuple(parser.spelled(str(term)) for term in _removed_in_vain(wilkinson.get_ast(tame)))
        return [[factor.expr for factor in term.factors] for term in wilkinson.get_terms(tame).root], absent
    except RecursionError:
        raise parser.refusal("it has too many terms") from None
    except (FormulaicError, SyntaxError, AttributeError, TypeError, ValueError, IndexError):
        raise parser.refusal(
            "check its brackets and operators, put comparisons inside I(), and odd names in backticks"
        ) from None


def _nodes(tree: Any) -> Iterator[tuple[Any, bool]]:
    """Each with whether it follows a minus. Long sums nest too deeply for recursion."""
    pending = [(tree, False)]
    while pending:
        node, removed = pending.pop()
        yield node, removed
        for i, argument in enumerate(getattr(node, "args", ())):
            pending.append((argument, removed or (node.operator.symbol == "-" and i == len(node.args) - 1)))


def _respelled(parser: Parser, tree: Any) -> str:
    """Names match whatever their case, so one that is only removed stands for the same name in the terms."""
    keys: dict[bool, set[str]] = {False: set(), True: set()}
    for node, removed in _nodes(tree):
        keys[removed].update(re.findall(r"\bv\d+\b", getattr(node, "token", "")))
    known = {folded(parser.spelled(key)): key for key in sorted(keys[False]) if parser.is_column(key)}
    twins = {
        key: known.get(folded(parser.spelled(key)), key) for key in keys[True] - keys[False] if parser.is_column(key)
    }
    return re.sub(r"\bv\d+\b", lambda key: twins.get(key[0], key[0]), parser.tame)


def _removed_in_vain(tree: Any) -> Iterator[Any]:
    for node, removed in _nodes(tree):
        if not removed and hasattr(node, "operator") and node.operator.symbol == "-":
            present = list(node.args[0].to_terms()) if len(node.args) > 1 else []
            yield from (term for term in node.args[-1].to_terms() if term not in present)


def _factor(parser: Parser, node: ast.expr, *, categorical: bool = False) -> Factor:
    label, knots, reference = parser.spelled(ast.unparse(node)), None, None
    text = parser.typed(ast.unparse(node))
    match node:
        case ast.Call(func=ast.Name(id="C"), args=[inner], keywords=[given]):
            level = parser.expression(given.value)
            if not isinstance(level, Constant):
                raise parser.refusal('ref= takes a number, or text in quotes, as in C(x, ref="low")')
            node, categorical, label, reference = inner, True, parser.spelled(ast.unparse(inner)), level.value
        case ast.Call(func=ast.Name(id="C"), args=[inner], keywords=[]):
            node, categorical = inner, True
        case ast.Call(func=ast.Name(id="C")):
            raise parser.refusal("C() takes one column, and perhaps one ref=")
        case ast.Call(func=ast.Name(id="rcs"), args=[inner, *rest]):
            node, knots = inner, _knots(parser, rest)
    expression = parser.expression(node)
    if is_constant(expression):
        raise parser.refusal(f"{label} is a constant; name a column, in backticks if it is odd")
    return Factor(label, expression, categorical, knots, reference, text)


def _knots(parser: Parser, nodes: list[ast.expr]) -> int | tuple[float, ...]:
    match nodes:
        case []:
            return 4
        case [ast.Constant(value=int() as count)] if 3 <= count <= 7:
            return count
        case [ast.List(elts=listed) | ast.Tuple(elts=listed)]:
            nodes = listed
    values = [parser.expression(node) for node in nodes]
    knots = {value.value for value in values if isinstance(value, Constant) and isinstance(value.value, float)}
    if len(knots) < max(3, len(values)):
        raise parser.refusal("rcs() takes a count from 3 to 7, or three or more distinct knots: rcs(x, [1,2,3])")
    return tuple(sorted(knots))


# A repeatable model option, whose formulas are `terms` or `CODE ~ terms`.


@dataclass(frozen=True)
class ByStatus:
    """`own` pairs status codes with their own model, in the order given; `default` serves the other codes."""

    flag: str
    default: Formula
    own: list[tuple[list[str], Formula]]

    def assigned(self, cohort: Cohort, role: Role) -> list[tuple[list[int], Formula]]:
        """The cohort's exit types of this role, as positions, with the formula of each set. The default's come last."""
        remaining, sets = cohort.exit_types_with(role), []
        for codes, formula in self.own:
            exit_types = []
            for code in codes:
                named = [i for i in exit_types_named(cohort.exit_types, [code.strip(" `\"'")]) if i in remaining]
                if not named:
                    raise OptionError(
                        f"{self.flag} names the status {code.strip()!r}, but the codes that can still take such a "
                        f"model are: {listing(cohort.exit_types[i].label for i in remaining) or 'none'}."
                    )
                exit_types += named
            remaining = [i for i in remaining if i not in exit_types]
            sets.append((exit_types, formula))
        return [*sets, (remaining, self.default)] if remaining else sets


def parse_by_status(
    flag: str, texts: Sequence[str], default: Formula, *, periods: bool = False, strata: bool = False
) -> ByStatus:
    sides = [(left, parse_formula(right, periods=periods, strata=strata)) for left, right in map(split_sides, texts)]
    plain = [formula for left, formula in sides if not left]
    if len(plain) > 1:
        raise FormulaError(f'Only one {flag} can lack a status code. Write the others as "CODE ~ terms".')
    return ByStatus(
        flag, plain[0] if plain else default, [(left.split(","), formula) for left, formula in sides if left]
    )
