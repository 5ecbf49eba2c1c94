"""From a formula's terms to design columns: factors to dummies, rcs() to its basis."""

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
from dr_engine.sql.cohort.exit_types import names_code
from dr_engine.sql.cohort.faults import Fault, refuse_faults
from dr_engine.sql.cohort.small_groups import small_cells
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.binding import Binder
from dr_engine.sql.formulas.dialects import NUMPY, SQL, in_sql
from dr_engine.sql.formulas.expressions import (
    TRIAL,
    Apply,
    Column,
    Constant,
    Expression,
    Period,
    columns_in,
    is_constant,
    rewritten,
    totals_in,
    walk,
)
from dr_engine.sql.formulas.splines import KNOT_QUANTILES, knots_of, spline_basis
from dr_engine.sql.formulas.terms import Factor, Formula, Term
from dr_engine.sql.sources import detection_limits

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

    A coefficient that changes over time has a run of columns, whose `time_band` counts from 0.
    """

    name: str
    term: str
    expression: Expression
    reference: str = ""
    time_band: int = 0


class Designer(Binder):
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
        super().__init__(cohort)
        self._executor, self._periods, self._trials, self._unit_rows = executor, periods, trials, unit_rows
        self._bases: dict[Factor, list[tuple[str, Expression]]] = {}
        self._extents: dict[Expression, np.ndarray] = {}
        self._placed: dict[Factor, Sequence[float]] = {}
        self._levels: dict[Expression, list[float]] = {}
        self._two_values: dict[Expression, list[float]] = {}

    def _is_compared(self, factor: Factor) -> bool:
        compared = self._cohort.variables.get(self._cohort.compared or "")
        return compared is not None and self.bind(factor.expression) == Column(compared.key)

    def columns(self, formula: Formula, implicit: Sequence[Term] = ()) -> list[DesignColumn]:
        """The `implicit` terms are in the model without being in its formula."""
        if formula.absent:
            self._executor.journal.warn(
                f"A model removes {listing(formula.absent)}, which is not among its terms. Check the spelling."
            )
        design: list[DesignColumn] = []
        present = {frozenset(), *(frozenset(term) for term in (*formula.terms, *implicit))}
        for term in formula.terms:
            bases, left_out = [], ""
            for factor in term:
                basis, categorical = self._basis(factor), self.is_categorical(factor)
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

    def distinct_columns(self, formula: Formula, implicit: Sequence[Term] = ()) -> list[DesignColumn]:
        """For a model whose coefficients are not the result. In x + rcs(x), the spline does not repeat x."""
        columns = self.columns(formula, implicit)
        splines = {factor.label for factor in formula.factors if factor.knots is not None}
        others = {column.expression for column in columns if column.term not in splines}
        return [column for column in columns if column.term not in splines or column.expression not in others]

    def centres_and_extents(self, design: Sequence[DesignColumn], rows: Table) -> tuple[np.ndarray, np.ndarray]:
        """Each column's mean, and its furthest distance from that. Models that share a column share the scan."""
        if new := list(dict.fromkeys(c.expression for c in design if c.expression not in self._extents)):
            values = [in_sql(column, rows) for column in new]
            measures = {f"{how}{j}": getattr(x, how)() for j, x in enumerate(values) for how in ("mean", "min", "max")}
            if "frequency" in self._cohort.spells.columns:
                measures |= {
                    f"mean{j}": (x * rows.frequency).sum() / rows.frequency.sum() for j, x in enumerate(values)
                }
            summary = self._executor.row("Centres of the design", rows.aggregate(**measures))
            self._extents.update(zip(new, np.array(list(summary.values()), float).reshape(-1, 3), strict=True))
        mean, low, high = np.array([self._extents[column.expression] for column in design]).reshape(-1, 3).T
        mean = mean.clip(low, high)  # a constant column centres to exactly 0
        return mean, np.maximum(high - mean, mean - low)

    def ranges(self, design: Sequence[DesignColumn]) -> np.ndarray:
        """The least and the greatest of columns that have been centred, as (2, columns)."""
        return np.array([self._extents[column.expression][1:] for column in design]).T

    def knots(self, factor: Factor) -> Sequence[float]:
        """Of a spline that is in a design."""
        return self._placed[factor]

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

    def _basis(self, factor: Factor) -> list[tuple[str, Expression]]:
        if factor not in self._bases:
            x = self.bind(factor.expression)
            variable = self._variables[x.name] if isinstance(x, Column) else None
            if factor.knots is not None:
                self._placed[factor] = self._knots(factor, x)
                columns = spline_basis(x, self._placed[factor])
                basis = [(f"{factor.label}[{i + 1}]", column) for i, column in enumerate(columns)]
            elif self.is_categorical(factor):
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
            self._bases[factor] = [(name, self.where_known(factor, column)) for name, column in basis]
        return self._bases[factor]

    def level_indicators(self, factor: Factor) -> dict[str, Expression]:
        """By name, for every level of a factor or of a 0/1 value. Nothing for any other, or if some are filled in."""
        x = self.bind(factor.expression)
        if factor.knots is not None or any(self._variables[column.name].indicator for column in columns_in(x)):
            return {}
        if self.is_categorical(factor):
            return dict(self._basis(factor))
        if self.values(x, factor.label) != [0, 1]:
            return {}
        return {f"{factor.label}[{level}]": Apply("==", (x, Constant(float(level)))) for level in (0, 1)}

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

    def next_value(self, x: Expression, name: str, above: float) -> float | None:
        """The least value of a bound expression that is above this one."""
        values = self._values(x, name, self._cohort.measurements())
        least = values.aggregate(value=values.value.min(where=values.value > SQL.constant(above)))
        return self._executor.row(f"A cut in {name}", least)["value"]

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
        extremes = self._executor.row("Ranges of the columns", rows.aggregate(**ranges))
        ends = {key: [extremes[f"{key}_min"], extremes[f"{key}_max"]] for key in rows.columns}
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
            first = self._values(x, factor.label, self._known(x, first_only=True), "frequency")
            every = self._values(x, factor.label, self._known(x))
            knots, placed = knots_of(self._executor, factor.label, first, every, quantiles)
        if len(knots) < 3:
            raise DataError(
                f"{factor.label} has too few distinct values for a spline. Use the column as it is, or give its knots."
            )
        self._executor.journal.note(f"{factor.label} has knots at {listing(f'{k:.6g}' for k in knots)}{placed}.")
        return knots

    def _known(self, x: Expression, *, first_only: bool = False) -> Table:
        """The measurements in which no column of a bound expression is filled in."""
        rows = self._cohort.measurements(first_only=first_only)
        indicators = filter(None, (self._variables[column.name].indicator for column in columns_in(x)))
        return rows.filter(*known) if (known := [rows[key] == 0 for key in indicators]) else rows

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


def _reference_first(factor: Factor, levels: list[float], variable: Variable | None) -> list[float]:
    """As in --reference, a level's name goes before another's code."""
    if factor.reference is None:
        return levels
    wanted, labels = label(factor.reference), (variable.levels if variable else None) or {}
    names = [labels.get(level, label(level)) for level in levels]
    codes = variable.codes(levels) if variable else names
    matching = [i for i, name in enumerate(names) if name == wanted]
    matching = matching or [i for i, name in enumerate(names) if names_code(wanted, codes[i], name)]
    if len(matching) != 1:
        raise FormulaError(
            f"{factor} has no such level. Choose one of {from_data(listing(names))}.{level_suggestion(wanted, names)}"
        )
    return [levels[matching[0]], *(level for level in levels if level != levels[matching[0]])]
