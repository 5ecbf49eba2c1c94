"""From the user's column names and text to the cohort's keys and codes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, product

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import FormulaError, level_suggestion, listing
from dr_engine.sql.cohort.cohort import Cohort, Variable
from dr_engine.sql.formulas.expressions import (
    COMPARISONS,
    Apply,
    Column,
    Constant,
    Expression,
    Period,
    as_term,
    columns_in,
    moving_columns,
    rewritten,
    shifted,
    total_of,
    totals_in,
    walk,
)
from dr_engine.sql.formulas.terms import Factor, Formula, Term
from dr_engine.sql.sources.date_spellings import iso_date
from dr_engine.sql.sources.labelled_values import check_comparison


class Binder:
    """Binds expressions to one cohort, and knows which of their columns change."""

    def __init__(self, cohort: Cohort) -> None:
        self._cohort = cohort
        self._variables = {variable.key: variable for variable in cohort.variables.values()}

    def bind(self, expression: Expression) -> Expression:
        """Replace the user's column names by the cohort's, and text by its codes."""

        def named(part: Expression) -> Expression:
            if not isinstance(part, Column):
                return part
            variable = self._cohort.variables[part.name]
            return replace(part, name=variable.key) if variable.varying else Column(variable.key)

        return rewritten(rewritten(expression, named), self._coded)

    def varying_keys(self, *expressions: Expression) -> list[str]:
        """The time-varying columns in bound expressions, other than those that are read at baseline alone."""
        return [key for key in moving_columns(*expressions) if self._variables[key].varying]

    def earlier(self, expression: Expression) -> Expression:
        """A bound expression as it was a period before."""

        def unless_steady(part: Expression) -> Expression:
            return replace(part, lag=0) if isinstance(part, Column) and not self._variables[part.name].varying else part

        return rewritten(shifted(expression, 1), unless_steady)

    def changes_over_time(self, expression: Expression) -> bool:
        return bool(self.varying_keys(expression)) or any(isinstance(part, Period) for part in walk(expression))

    def with_indicators(self, formula: Formula) -> Formula:
        """Under --missing indicator, each term is repeated with indicators in place of the columns that have them."""

        def stand_ins(factor: Factor) -> list[Term]:
            return [(factor,), *((each,) for each in self._indicators(factor))]

        terms = (chain(*parts) for term in formula.terms for parts in product(*map(stand_ins, term)))
        known = {frozenset(term) for term in formula.terms}
        added = {frozenset(term): term for term in (tuple(dict.fromkeys(each)) for each in terms)}
        strata = [replace(each, categorical=True) for factor in formula.strata for each in self._indicators(factor)]
        return formula + Formula(
            tuple(sorted((term for key, term in added.items() if key not in known), key=len)),
            tuple(each for each in dict.fromkeys(strata) if each not in formula.strata),
        )

    def where_known(self, factor: Factor, column: Expression) -> Expression:
        """One of a factor's design columns. With a filled in, a / b is no constant that an indicator could absorb."""
        indicators = list(self._indicators(factor))
        if not indicators or len(columns_in(factor.expression)) < 2:
            return column
        if totals_in(factor.expression):
            raise FormulaError(
                f"--missing indicator cannot apply to {factor.label}, which has total() and several columns. "
                "Give each total() one column, and make it a term of its own."
            )
        for each in indicators:
            column = Apply("*", (column, Apply("==", (self.bind(each.expression), Constant(0.0)))))
        return column

    def _indicators(self, factor: Factor) -> Iterator[Factor]:
        for column in columns_in(factor.expression):
            if key := self._cohort.variables[column.name].indicator:
                indicator = replace(column, name=self._variables[key].name)
                if totals_in(factor.expression):
                    yield Factor(f"total({indicator.name})", total_of(indicator))
                else:
                    yield Factor(as_term(indicator, quoted=False), indicator)

    def is_categorical(self, factor: Factor) -> bool:
        x = factor.expression
        implied = isinstance(x, Column) and self._cohort.variables[x.name].is_factor
        return factor.knots is None and (factor.categorical or (implied and not factor.label.startswith("I(")))

    def _text_variable(self, part: Expression) -> Variable | None:
        variable = self._variables[part.name] if isinstance(part, Column) else None
        return variable if variable and variable.is_text else None

    def _coded(self, part: Expression) -> Expression:
        if not isinstance(part, Apply):
            return part
        texts = [a for a in part.arguments if isinstance(a, Constant) and isinstance(a.value, str)]
        others = [a for a in part.arguments if a not in texts]
        if texts and any(isinstance(a, Column) and self._variables[a.name].is_date for a in others):
            if (seconds := iso_date(str(texts[0].value))) is None:
                raise FormulaError(f'{texts[0].value!r} is not a date. Write one as in "2015-01-31".')
            return Apply(part.operation, tuple(Constant(seconds) if a in texts else a for a in part.arguments))
        if len(texts) == 1 and part.operation in ("==", "!=") and isinstance(others[0], Column):
            variable, wanted = self._variables[others[0].name], str(texts[0].value)
            levels = variable.levels or {}
            if variable.texts:
                check_comparison(variable.name, dict(zip(variable.texts, levels.values(), strict=True)), "==", wanted)
            codes = {name: code for code, name in levels.items()}
            codes |= {text: float(code) for code, text in enumerate(variable.texts or ())}
            if wanted not in codes:
                known = f"its values are {from_data(listing(codes))}" if codes else "it holds numbers"
                raise FormulaError(
                    f"Column {variable.name!r} never equals {wanted!r}: {known}.{level_suggestion(wanted, codes)}"
                )
            return Apply(part.operation, (others[0], Constant(codes[wanted])))
        for column, number in (part.arguments, part.arguments[::-1]) if part.operation in COMPARISONS.values() else ():
            if isinstance(column, Column) and isinstance(number, Constant) and not self._text_variable(column):
                variable = self._variables[column.name]
                check_comparison(variable.name, variable.levels or {}, part.operation, number.value)
        one_column = len({each.name if isinstance(each, Column) else None for each in others}) == 1
        if len(others) == 2 and one_column and part.operation in ("==", "!="):  # as in x == lag(x)
            return part
        of_text = [variable for variable in map(self._text_variable, others) if variable]
        if len(of_text) == 2 and part.operation in ("==", "!="):
            same = _same_text(others, of_text)
            return same if part.operation == "==" else Apply("not", (same,))
        text_columns = [variable.name for variable in of_text]
        if texts or text_columns:
            named = listing(map(repr, text_columns or [str(texts[0].value)]))
            raise FormulaError(
                f"Cannot apply {part.operation} to the text {named}. "
                'Text is a factor, or is compared with a value, as in I(sex == "f").'
            )
        return part


def _same_text(columns: Sequence[Expression], variables: Sequence[Variable]) -> Expression:
    """Whether two columns of text agree, as in drug == arm. Each has codes of its own."""
    one, other = ({text: float(code) for code, text in enumerate(each.texts or ())} for each in variables)
    if not (shared := [text for text in one if text in other]):
        raise FormulaError(
            f"Columns {variables[0].name!r} and {variables[1].name!r} are compared, but have no value in common: one "
            f"has {from_data(listing(one, 6))}, and the other {from_data(listing(other, 6))}. Spell them alike."
        )

    def both_are(text: str) -> Expression:
        codes = (one[text], other[text])
        return Apply("and", tuple(Apply("==", (x, Constant(code))) for x, code in zip(columns, codes, strict=True)))

    return Apply("or", tuple(map(both_are, shared)))
