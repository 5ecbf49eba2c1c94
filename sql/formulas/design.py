"""From a formula's terms to design columns: text to codes, factors to dummies, rcs() to its basis."""

import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import ibis
import numpy as np
from ibis import Table

from dr_engine.conventions import limits
from dr_engine.conventions.disclosure import from_data, hidden_name, min_cell
from dr_engine.conventions.errors import DataError, FormulaError, level_suggestion, listing
from dr_engine.conventions.option_fields import label
from dr_engine.sql.cohort.cohort import Cohort, Variable
from dr_engine.sql.cohort.endings import names_code
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.cohort.small_groups import small_cells
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import NUMPY, SQL
from dr_engine.sql.formulas.expressions import (
    COMPARISONS,
    TRIAL,
    Apply,
    Column,
    Constant,
    Expression,
    Period,
    columns_in,
    is_constant,
    rewritten,
    shifted,
    totals_in,
    walk,
)
from dr_engine.sql.formulas.splines import KNOT_QUANTILES, knots_of, spline_basis
from dr_engine.sql.formulas.terms import Factor, Formula
from dr_engine.sql.sources import detection_limits
from dr_engine.sql.sources.date_spellings import iso_date
from dr_engine.sql.sources.value_labels import check_comparison

_DOMAINS = {
    "log": ("takes the log of a value that is zero or negative", "add enough to make them positive, as in log(x + 1)"),
    "sqrt": ("takes the square root of a negative value", "add enough to leave none negative, as in sqrt(x + 10)"),
    "/": ("divides by zero", "shift the divisor, as in I(a / (x + 1))"),
    "**": ("takes a power that does not exist", "add enough to make them positive, as in I((x + 10)^0.5)"),
    "exp": ("overflows", "rescale them, as in exp(x / 100)"),
}


@dataclass(frozen=True)
class DesignColumn:
    """For a level of a factor alone, `reference` is the name of the column that was left out.

    A coefficient that changes over time has a run of columns, whose `stretch` counts from 0.
    """

    name: str
    term: str
    expression: Expression
    reference: str = ""
    stretch: int = 0


def lagged_key(column: Column) -> str:
    """The SQL column that holds a variable's lagged value."""
    key = f"{column.name}_lag{column.lag}" if column.lag else column.name
    return f"{key}_baseline" if column.at_baseline else key


def total_key(total: Expression) -> str:
    """The SQL column that holds a running sum."""
    return "total_" + hashlib.sha256(repr(total).encode()).hexdigest()[:16]


def stored_key(part: Expression) -> str | None:
    """The SQL column that holds this part of an expression, if one does."""
    if isinstance(part, Apply) and part.operation == "total":
        return total_key(part)
    return lagged_key(part) if isinstance(part, Column) else None


def in_sql(expression: Expression, table: Table) -> Table:
    """A bound expression as a column of `table`."""

    def leaf(part: Expression) -> Table | None:
        if isinstance(part, Period):
            return SQL.apply("positive_part", table.period.cast("float64") - (part.lag + 1)) + 1
        return table[key] if (key := stored_key(part)) else None

    return SQL.evaluate(expression, leaf)


class Designer:
    """Builds the design columns of one cohort's models, looking up levels and knots in SQL.

    Those of baseline() and total() come from the units' periods, which `unit_rows` gives for the expressions asked.
    """

    def __init__(
        self,
        executor: Executor,
        cohort: Cohort,
        periods: int = 1,
        trials: int = 1,
        unit_rows: Callable[[Sequence[Expression]], Table] | None = None,
    ) -> None:
        self._executor, self._cohort, self._periods, self._trials = executor, cohort, periods, trials
        self._unit_rows = unit_rows
        self._variables = {variable.key: variable for variable in cohort.variables.values()}
        self._bases: dict[Factor, tuple[list[tuple[str, Expression]], bool]] = {}
        self._extents: dict[Expression, np.ndarray] = {}
        self._placed: dict[Factor, Sequence[float]] = {}
        self._levels: dict[Expression, list[float]] = {}
        self._two_values: dict[Expression, list[float]] = {}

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
        moving = (column.name for column in columns_in(*expressions) if not column.at_baseline)
        return [key for key in dict.fromkeys(moving) if self._variables[key].varying]

    def earlier(self, expression: Expression) -> Expression:
        """A bound expression as it was a period before."""

        def unless_steady(part: Expression) -> Expression:
            return replace(part, lag=0) if isinstance(part, Column) and not self._variables[part.name].varying else part

        return rewritten(shifted(expression, 1), unless_steady)

    def changes_over_time(self, expression: Expression) -> bool:
        return bool(self.varying_keys(expression)) or any(isinstance(part, Period) for part in walk(expression))

    def _is_compared(self, factor: Factor) -> bool:
        compared = self._cohort.variables.get(self._cohort.compared or "")
        return compared is not None and self.bind(factor.expression) == Column(compared.key)

    def columns(self, formula: Formula) -> list[DesignColumn]:
        if formula.absent:
            self._executor.journal.warn(
                f"A model removes {listing(formula.absent)}, which is not among its terms. Check the spelling."
            )
        design: list[DesignColumn] = []
        present = {frozenset(), *(frozenset(term) for term in formula.terms)}
        for term in formula.terms:
            bases, left_out = [], ""
            for factor in term:
                basis, categorical = self._basis(factor)
                # As in R: the first level is the reference only if the rest of the term is in the model.
                reference = categorical and len(basis) > 1 and frozenset(term) - {factor} in present
                bases.append(basis[reference:])
                if reference:
                    level, left_out = basis[0][0][len(factor.label) + 1 : -1], basis[0][0] * (len(term) == 1)
                    if not self._is_compared(factor):  # whose reference in the contrasts is --reference
                        self._executor.journal.note(f"The reference level of {factor.label} is {level!r}.")
            if len(design) + math.prod(map(len, bases)) > limits.DESIGN_COLUMNS:
                raise FormulaError(
                    f"The model {str(formula)[:120]!r} needs more than the limit of "
                    f"{limits.DESIGN_COLUMNS:,} design columns. Drop interactions, or merge levels."
                )
            for parts in product(*bases):
                expression = parts[0][1]
                for _, other in parts[1:]:
                    expression = Apply("*", (expression, other))
                name = ":".join(part[0] for part in parts)
                design.append(DesignColumn(name, ":".join(factor.label for factor in term), expression, left_out))
        return design

    def centres_and_extents(self, design: Sequence[DesignColumn], rows: Table) -> tuple[np.ndarray, np.ndarray]:
        """Each column's mean, and its furthest distance from that. Models that share a column share the scan."""
        if new := list(dict.fromkeys(c.expression for c in design if c.expression not in self._extents)):
            values = [in_sql(column, rows) for column in new]
            measures = {f"{how}{j}": getattr(x, how)() for j, x in enumerate(values) for how in ("mean", "min", "max")}
            if "frequency" in self._cohort.spells.columns:
                measures |= {
                    f"mean{j}": (x * rows.frequency).sum() / rows.frequency.sum() for j, x in enumerate(values)
                }
            found = self._executor.row("Centres of the design", rows.aggregate(**measures))
            self._extents.update(zip(new, np.array(list(found.values()), float).reshape(-1, 3), strict=True))
        mean, low, high = np.array([self._extents[column.expression] for column in design]).reshape(-1, 3).T
        mean = mean.clip(low, high)  # a constant column centres to exactly 0
        return mean, np.maximum(high - mean, mean - low)

    def ranges(self, design: Sequence[DesignColumn]) -> np.ndarray:
        """The least and the greatest of columns that have been centred, as (2, columns)."""
        return np.array([self._extents[column.expression][1:] for column in design]).T

    def knots(self, factor: Factor) -> Sequence[float]:
        """Of a spline that is in a design."""
        return self._placed[factor]

    def is_categorical(self, factor: Factor) -> bool:
        return self._basis(factor)[1]

    def check_domains(self, formulas: Iterable[Formula], rows: Table) -> None:
        """Refuse a log, root, ratio or power that does not exist for some of the rows."""
        faults: dict[Expression, Fault] = {}
        for factor in (factor for formula in formulas for factor in formula.factors):
            for part in walk(self.bind(factor.expression)):
                if is_constant(part):
                    if not np.isfinite(NUMPY.evaluate(part, lambda _: None)):
                        raise FormulaError(f"{factor.label} has a constant that is not a finite number. Correct it.")
                elif isinstance(part, Apply) and part.operation in _DOMAINS and part not in faults:
                    names = listing(repr(self._variables[each.name].name) for each in columns_in(part))
                    problem, remedy = _DOMAINS[part.operation]
                    faults[part] = Fault(
                        in_sql(part, rows).isnull(),
                        f"{factor.label} {problem} (column {names})",
                        f"Correct the values, or {remedy}.",
                    )
        refuse_faults(self._executor, "Check the formulas' values", rows, list(faults.values()))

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

    def _basis(self, factor: Factor) -> tuple[list[tuple[str, Expression]], bool]:
        if factor not in self._bases:
            x = self.bind(factor.expression)
            variable = self._variables[x.name] if isinstance(x, Column) else None
            implied = variable and variable.is_factor and not factor.label.startswith("I(")
            if factor.knots is not None:
                self._placed[factor] = self._knots(factor, x)
                columns = spline_basis(x, self._placed[factor])
                basis = [(f"{factor.label}[{i + 1}]", column) for i, column in enumerate(columns)]
            elif factor.categorical or implied:
                names = (variable.levels if variable else None) or {}
                if not factor.categorical and sum(name.lstrip("<>-$€£ ")[:1].isdigit() for name in names.values()) > 10:
                    self._executor.journal.warn(
                        f"{factor.label} is text, so it is a factor with {len(names)} levels, though its values "
                        f"look like numbers or dates. Convert it, or write C({factor.label}) if that is meant."
                        + f" {detection_limits.ADVICE}"
                        * any(map(detection_limits.is_limit, names.values()))
                    )
                hidden = self.hidden_levels(x, factor.label)
                levels = sorted(self.levels(x, factor.label), key=lambda code: code in hidden)
                basis = [
                    (f"{factor.label}[{(names | hidden).get(code, label(code))}]", Apply("==", (x, Constant(code))))
                    for code in _reference_first(factor, levels, variable)
                ]
            else:
                basis = [(factor.label, x)]
            self._bases[factor] = basis, factor.knots is None and bool(factor.categorical or implied)
        return self._bases[factor]

    def levels(self, x: Expression, name: str) -> list[float]:
        """The values that a bound expression takes, in order."""
        levels = self.values(x, name)
        if len(levels) > limits.LEVELS:
            raise DataError(
                f"{name} has more than the limit of {limits.LEVELS} levels. If it is an identifier, leave "
                "it out; if it is a measurement, use it as a number or in rcs()."
            )
        return levels

    def values(self, x: Expression, name: str) -> list[float]:
        """The same, cut short at one past the limit of levels instead of refused."""
        if x in self._levels:
            return self._levels[x]
        if (variable := self._text_variable(x)) and self._cohort.whole_end is None:  # a subgroup may lack some
            levels = list(variable.levels or {})
        elif isinstance(x, Period):
            levels = [float(k) for k in range(1, max(1, self._periods - x.lag) + 1)]
        else:
            values = self._values(x, name, self._cohort.measurements()).distinct().limit(limits.LEVELS + 1)
            levels = sorted(self._executor.fetch(f"Levels of {name}", values).value.dropna())
        return self._levels.setdefault(x, levels)

    def hidden_levels(self, x: Expression, name: str) -> dict[float, str]:
        """Under --min-cell, stand-in names for the values that too few subjects ever have."""
        if not min_cell() or isinstance(x, Period):
            return {}
        rows = self._values(x, name, self._cohort.measurements(), "subject", "frequency")
        query = small_cells(rows, ["value"], "subject").limit(limits.LEVELS + 1)
        rare = sorted(self._executor.fetch(f"Rare levels of {name}", query).value.dropna())
        if rare:
            self._executor.journal.warn(
                f"{name} has a level with under {min_cell()} subjects. It stays in the models, but --min-cell "
                "withholds its name and its estimates."
            )
        return {level: hidden_name(number) for number, level in enumerate(rare, 1)}

    def require_common_levels(self, x: Expression, name: str) -> None:
        """For a treatment, whose levels have to be named."""
        if self.hidden_levels(x, name):
            raise DataError(
                f"Column {name!r} has a level with under {min_cell()} subjects, which --min-cell cannot show. Merge it "
                "with another, or leave those subjects out with --where."
            )

    def two_values(self, x: Expression) -> list[float]:
        """The values of a bound expression of a time-varying column if it is binary; otherwise nothing."""
        if x not in self._two_values:  # the other columns will be asked about next, and can share the scans
            columns = [Column(key) for key, variable in self._variables.items() if variable.varying]
            self._find_two_values([each for each in dict.fromkeys((x, *columns)) if each not in self._two_values])
        return self._two_values[x]

    def _find_two_values(self, expressions: Sequence[Expression]) -> None:
        history = self._cohort.history
        assert history is not None
        named = {f"x{i}": x for i, x in enumerate(expressions)}
        rows = history.select(**{key: in_sql(x, history) for key, x in named.items()})
        # A measurement shows three values in its first rows, which spares both scans.
        some = rows.limit(1_000)
        seen = self._executor.row("Count some values", some.aggregate(**{key: some[key].nunique() for key in named}))
        self._two_values |= {x: [] for key, x in named.items() if seen[key] > 2}
        if not (doubtful := [key for key in named if seen[key] <= 2]):
            return
        rows = rows.select(doubtful)
        ranges = {f"{key}_{end}": getattr(rows[key], end)() for key in rows.columns for end in ("min", "max")}
        found = self._executor.row("Ranges of the columns", rows.aggregate(**ranges))
        ends = {key: [found[f"{key}_min"], found[f"{key}_max"]] for key in rows.columns}
        between = {
            key: ((rows[key] > SQL.constant(low)) & (rows[key] < SQL.constant(high))).any()
            for key, (low, high) in ends.items()
            if low is not None
        }
        third = self._executor.row("Look for third values", rows.aggregate(**between)) if between else {}
        for key in doubtful:
            self._two_values[named[key]] = [] if third.get(key, True) else ends[key]

    def _knots(self, factor: Factor, x: Expression) -> Sequence[float]:
        if self._text_variable(x):
            raise FormulaError(f"{factor.label} needs numbers, but the column holds text.")
        if isinstance(factor.knots, tuple):
            return factor.knots
        quantiles, placed = KNOT_QUANTILES[factor.knots or 4], ""
        if isinstance(x, Period):
            knots = sorted(set(1 + quantiles * (self._periods - 1)))
        else:
            # One value per subject, so that splitting rows cannot move the knots.
            first = self._values(x, factor.label, self._cohort.measurements(first_only=True), "frequency")
            every = self._values(x, factor.label, self._cohort.measurements())
            knots, placed = knots_of(self._executor, factor.label, first, every, quantiles)
        if len(knots) < 3:
            raise DataError(
                f"{factor.label} has too few distinct values for a spline. Use the column as it is, or give its knots."
            )
        self._executor.journal.note(f"{factor.label} has knots at {listing(f'{k:.6g}' for k in knots)}{placed}.")
        return knots

    def _values(self, x: Expression, name: str, table: Table, *kept: str) -> Table:
        """The column `value`, and those of `kept` that the table has."""
        if self._unit_rows and (totals_in(x) or any(column.at_baseline for column in columns_in(x))):
            table = self._unit_rows([x])
            table = table if self.changes_over_time(x) else table.filter(table.period == 1)
            return table.select(*(key for key in kept if key in table.columns), value=in_sql(x, table))
        lags = {column.lag for column in columns_in(x) if self._variables[column.name].varying}
        if len(lags) > 1 or any(isinstance(part, Period) for part in walk(x)):
            raise FormulaError(
                f"Cannot find levels or knots for {name}, which mixes periods. Give the knots, or use I()."
            )
        if TRIAL in columns_in(x):
            table = table.mutate(trial=ibis.range(1, self._trials + 1).unnest())
            table = table.mutate(trial=table.trial.cast("float64"))
        current = rewritten(x, lambda part: replace(part, lag=0) if isinstance(part, Column) else part)
        return table.select(*(key for key in kept if key in table.columns), value=in_sql(current, table))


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


def _reference_first(factor: Factor, levels: list[float], variable: Variable | None) -> list[float]:
    """As in --reference, a level's name goes before another's code."""
    if factor.reference is None:
        return levels
    wanted, labels = label(factor.reference), (variable.levels if variable else None) or {}
    names = [labels.get(level, label(level)) for level in levels]
    codes = variable.codes(levels) if variable else names
    found = [i for i, name in enumerate(names) if name == wanted]
    found = found or [i for i, name in enumerate(names) if names_code(wanted, codes[i], name)]
    if len(found) != 1:
        raise FormulaError(
            f"{factor} has no such level. Choose one of {from_data(listing(names))}.{level_suggestion(wanted, names)}"
        )
    return [levels[found[0]], *(level for level in levels if level != levels[found[0]])]
