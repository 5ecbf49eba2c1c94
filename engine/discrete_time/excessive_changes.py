"""Which columns change too much in part of a period.

Let u be a column's mean change over a whole period. Part of a period should bring a mean change between 0 and u, and
a set of changes is excessive if its mean is clearly outside that range. Changes up and down can cancel in that mean, so
the formulas' terms that bend or cut a column are tested as well.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor, Extent
from dr_engine.sql.formulas.design import Designer
from dr_engine.sql.formulas.dialects import in_sql
from dr_engine.sql.formulas.expressions import Apply, Column, Expression, Period, columns_in, shifted, walk
from dr_engine.sql.formulas.terms import Factor, Formula
from dr_engine.sql.person_periods import PersonPeriods
from dr_engine.sql.timing.change_sums import before, change_sums, usual_changes

_FEWEST_CHANGES, _BEYOND_CHANCE, _ROUNDING = 5, 3, 1e-9
_KEEPS_ORDER = {"+", "-", "/", "log", "sqrt", "exp"}


@dataclass(frozen=True)
class ChangeTest:
    """The columns in `factors` count by their levels. `terms` are those of the formulas."""

    executor: Executor
    cohort: Cohort
    people: PersonPeriods
    factors: frozenset[str]
    terms: Sequence[Factor]
    treatment: str | None

    def after_treatment(self, rows: Table, keys: Sequence[str]) -> list[str]:
        """The columns whose changes are excessive for some kind of row. All kinds share the one group's u."""
        terms = self._non_monotone(keys)
        count, sums = self._sums("Changes after a change of treatment", rows, keys, terms)
        excess = self._excess(count, sums, terms, pd.Series(0, count.index))
        return _columns_of(keys, terms, excess.index.unique("key"))

    def at_exits(self, rows: Table, keys: Sequence[str]) -> list[str]:
        """The columns whose changes are excessive in some group, or for two exit types in opposite directions."""
        terms, type_count = self._non_monotone(keys), len(self.cohort.exit_types)
        rows = rows.mutate(kind=rows.group * type_count + rows.exit_type)
        count, sums = self._sums("Changes up to the exit", rows, keys, terms)
        # A group as a whole is one more kind, numbered below 0.
        whole = sums.rename(lambda kind: -1 - kind // type_count, level="kind").groupby(sums.index.names).sum()
        count = pd.concat([count, count.groupby(-1 - count.index // type_count).sum()])
        group = pd.Series(np.where(count.index < 0, -1 - count.index, count.index // type_count), count.index)
        excess = self._excess(count, pd.concat([sums, whole]), terms, group).rename("excess").reset_index()
        both_ways = excess.groupby([excess.kind.map(group), "key", "level"]).excess.transform(
            lambda e: e.min() * e.max()
        )
        return _columns_of(keys, terms, excess.key[(excess.kind < 0) | (both_ways < 0)])

    def _non_monotone(self, keys: Sequence[str]) -> dict[str, Expression]:
        """The design columns that use just one of these numeric columns and need not be monotone in it, renamed."""
        designer, expressions = Designer(self.executor, self.cohort), []
        numbers = [[Column(key)] for key in keys if key not in self.factors]
        for term in self.terms:
            x = designer.bind(term.expression)
            if columns_in(x) not in numbers or any(isinstance(part, Period) for part in walk(x)):
                continue
            if term.knots is not None:
                expressions += [column.expression for column in designer.columns(Formula(((term,),)))[1:]]
            elif any(isinstance(part, Apply) and part.operation not in _KEEPS_ORDER for part in walk(x)):
                expressions.append(x)
        return {f"term{j}": x for j, x in enumerate(dict.fromkeys(expressions))}

    def _sums(
        self, step: str, rows: Table, keys: Sequence[str], terms: Mapping[str, Expression], extent: Extent | None = None
    ) -> tuple[pd.Series, pd.DataFrame]:
        for name, x in terms.items():
            rows = rows.mutate(**{name: in_sql(x, rows), before(name): in_sql(shifted(x, 1), rows)})
        extent = extent or Extent(0, self.people.size)
        return change_sums(self.executor, step, rows, [*keys, *terms], self.factors, extent)

    def _excess(
        self, count: pd.Series, sums: pd.DataFrame, terms: Mapping[str, Expression], group: pd.Series
    ) -> pd.Series:
        """By kind, key and level, how far each excessive mean is outside its range. `group` is each kind's."""
        changes = _mean_and_deviation(count, sums[sums.changed >= _FEWEST_CHANGES])
        # u is costly, and can only widen the range, so it is found just for the columns that are excessive without it.
        changes = changes[changes["mean"].abs() > _BEYOND_CHANCE * changes.deviation / np.sqrt(changes["count"])]
        usual = pd.DataFrame(0.0, changes.index, ["mean", "deviation"])
        if doubtful := _columns_of(self.people.keys, terms, changes.index.unique("key")):
            rows = usual_changes(self.people, doubtful, self.treatment)
            theirs = {name: x for name, x in terms.items() if columns_in(x)[0].name in doubtful}
            whole = self._sums("Changes over whole periods", rows, doubtful, theirs, self.people.extent)
            places = [(group[kind], key, level) for kind, key, level in changes.index]
            usual = _mean_and_deviation(*whole).reindex(places).fillna(0.0).set_axis(changes.index)
        outside = changes["mean"] - changes["mean"].clip(usual["mean"].clip(upper=0), usual["mean"].clip(lower=0))
        margin = _BEYOND_CHANCE * np.maximum(changes.deviation, usual.deviation) / np.sqrt(changes["count"])
        return outside[outside.abs() > margin + _ROUNDING * changes["mean"].abs()]


def _columns_of(keys: Sequence[str], terms: Mapping[str, Expression], names: Sequence[str]) -> list[str]:
    """Those of the `keys` that these names of columns and terms stand for."""
    named = {columns_in(terms[name])[0].name if name in terms else name for name in names}
    return [key for key in keys if key in named]


def _mean_and_deviation(count: pd.Series, sums: pd.DataFrame) -> pd.DataFrame:
    n = count.reindex(sums.index.get_level_values("kind")).to_numpy(float)
    variance = (sums.squares - sums.total**2 / n).clip(lower=0) / np.maximum(n - 1, 1)
    return pd.DataFrame({"count": n, "mean": sums.total / n, "deviation": np.sqrt(variance)})
