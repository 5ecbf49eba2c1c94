"""--missing indicator: a missing covariate takes a constant, and a 0/1 column says where.

The constant is the column's lowest value. So it is a factor's first level, and is valid in whatever the column's own
values are. The models' predictions do not depend on it, since each term has its indicator beside it.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import ibis
from ibis import Table, Value

from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, counted
from dr_engine.conventions.option_fields import label
from dr_engine.sql.cohort.cohort import Variable
from dr_engine.sql.cohort.measurements import stacked
from dr_engine.sql.cohort.missing import lacking_at_entry
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL, any_of

Variables = dict[str, Variable]  # by key


def with_indicators(
    executor: Executor, spells: Table, variables: Variables, keys: Collection[str]
) -> tuple[Table, Variables]:
    """Of baseline covariates, with a row for each subject."""
    missing = {key: spells[key].isnull() for key in variables if key in keys}
    return _filled(executor, spells, variables, missing, dict.fromkeys(missing, "is missing for {subjects}"))[:2]


def with_indicators_over_time(
    executor: Executor,
    measurements: Table,
    subjects: Table,
    variables: Variables,
    keys: Collection[str],
    by_row: Collection[str],
) -> tuple[Table, Variables, dict[str, float]]:
    """A column is missing until its first measurement; or, if it is read `by_row`, wherever its own row is empty.

    Rows are added at entry. Also returns how many of each column's empty cells are of that making.
    """
    rows, added = measurements, 0
    if carried := [key for key in variables if key in keys and key not in by_row]:
        lacking = lacking_at_entry(measurements, subjects, carried)
        lacking = lacking.filter(any_of(lacking[key] for key in carried))
        flags = {f"{key}_lacks": lacking[key] for key in carried}
        lacking = executor.store("Who lacks a value at entry", lacking.select("id", at="entry", **flags))
        added = executor.row("Count those", lacking.aggregate(count=lacking.count()))["count"]
        rows = stacked([measurements, lacking]) if added else rows
    is_own = ~rows.of_visits.fill_null(True) if "of_visits" in rows.columns else ibis.literal(True)
    is_own &= rows[f"{carried[0]}_lacks"].isnull() if added else True
    missing = {key: rows[key].isnull() & is_own for key in variables if key in keys and key in by_row}
    words = dict.fromkeys(missing, "is missing in {rows}")
    for key in carried if added else ():
        missing[key], words[key] = rows[f"{key}_lacks"].fill_null(False), "has no value at entry for {subjects}"
    rows, totals, counts = _filled(executor, rows, variables, missing, words)
    blanks = {
        key: added - counts.get(key, 0) * (key in carried) if key in variables else float("inf") for key in totals
    }
    return rows.drop(*(key for key in rows.columns if key.endswith("_lacks"))), totals, blanks


def _filled(
    executor: Executor, rows: Table, variables: Variables, missing: Mapping[str, Value], words: Mapping[str, str]
) -> tuple[Table, Variables, dict[str, int]]:
    """An empty cell that is not `missing` stays empty in both columns, and so keeps the values before it."""
    if not missing:
        return rows, variables, {}
    measures = {key: where.sum() for key, where in missing.items()} | {f"{key}_low": rows[key].min() for key in missing}
    totals, variables, columns = executor.row("Count missing values", rows.aggregate(**measures)), dict(variables), {}
    for key in (key for key in missing if totals[key]):
        variable, low, indicator = variables[key], totals[f"{key}_low"], f"{key}_missing"
        if low is None:
            raise DataError(f"Column {variable.name!r} has no value at all. Take it out of the models.")
        variables[key] = replace(variable, indicator=indicator, filled=low)
        variables[indicator] = Variable(f"missing({variable.name})", indicator)
        columns[key] = ibis.ifelse(missing[key], SQL.constant(low), rows[key])
        columns[indicator] = ibis.cases((missing[key], SQL.constant(1.0)), (rows[key].notnull(), SQL.constant(0.0)))
        where = words[key].format(subjects=counted(totals[key], "subject"), rows=counted(totals[key], "row"))
        executor.journal.note(
            f"Column {variable.name!r} {where}. The models have the term missing({variable.name}), which compares "
            f"that with the value {from_data((variable.levels or {}).get(low, label(low)))}. That value changes no "
            "risk."
        )
    return rows.mutate(**columns) if columns else rows, variables, {key: totals[key] for key in missing}


def as_known(visits: Table | None, variables: Variables) -> Table | None:
    """Measurements that are kept apart, such as those at the exit, with their indicators."""
    with_indicator = [
        each for each in variables.values() if each.indicator and visits is not None and each.key in visits.columns
    ]
    if visits is None or not with_indicator:
        return visits
    return visits.mutate(
        **{x.indicator: ibis.cases((visits[x.key].notnull(), SQL.constant(0.0))) for x in with_indicator}
    )
