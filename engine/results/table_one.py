"""--describe: Table 1, as the diagnostic `description`.

A standardised difference is the difference in means from the reference group over the root of the two groups' mean
variance; for a level, the mean is its share. The variance is the same before and after weighting.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import fields

import numpy as np
import pandas as pd
from ibis import Table

from dr_engine.conventions import limits
from dr_engine.conventions.disclosure import hidden_name, min_cell, released
from dr_engine.conventions.errors import DataError
from dr_engine.conventions.option_fields import label
from dr_engine.options import AnalysisOptions
from dr_engine.results.disclosure.rounding import significant, spread, step_of, to_step
from dr_engine.results.findings import Comparison
from dr_engine.sql.cohort.cohort import Described, Variable, among
from dr_engine.sql.cohort.table_one_sums import group_sizes, level_sums, number_off, number_sums
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.execution.quantiles import quantiles_of
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.sources.opening import Sources

_QUARTILES = {"lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75}
_STATISTICS = ["mean", "sd", *_QUARTILES, "difference", "weighted_mean", "weighted_difference"]
_COLUMNS = ["column", "level", "group", "count", "missing", *_STATISTICS]


def table_one(
    executor: Executor, described: Described, members: Table, comparison: Comparison, *, unasked: bool = False
) -> pd.DataFrame:
    """`members` has id and group; and perhaps a `frequency`, and a `weight` that does not include it.

    If it is `unasked` for, a column that cannot be shown does not stop the run.
    """
    rows, is_weighted = members.join(described.table, "id"), "weight" in members.columns
    frequency = rows.frequency if "frequency" in rows.columns else SQL.constant(1.0)
    rows = rows.mutate(frequency=frequency, weight=frequency * rows.weight if is_weighted else frequency)
    stored = rows = executor.store("Subjects to describe", rows.drop("id"))
    sizes = group_sizes(executor, rows)
    if (sizes < min_cell()).any():  # its zeros would spell out its members
        executor.journal.note(f"Table 1 leaves out any group with under {min_cell()} subjects.")
        sizes = sizes[sizes >= min_cell()]
        rows = rows.filter(among(rows.group, sizes.index.tolist()))
    if sizes.empty:
        return pd.DataFrame(columns=_COLUMNS)
    sums = number_sums(executor, rows, [each.key for each in described.variables if not each.is_factor])
    parts = [pd.DataFrame({"column": "", "level": "", "count": sizes, "missing": 0.0})]
    for variable in described.variables:
        column_sums = sums.get(variable.key)
        if column_sums is not None and (column_sums.between.any() or not column_sums["count"].any()):
            counted = rows if "frequency" in members.columns else rows.drop("frequency")
            blocks = [_numbers(executor, counted, variable, column_sums)]
        else:
            try:
                blocks = list(_levels(executor, rows, variable, sizes.index))
            except DataError:
                if not unasked:
                    raise
                executor.journal.note(
                    f"Table 1 leaves out {variable.name}, which has over {limits.DESCRIBED_LEVELS} levels."
                )
                continue
        parts += [_compared(block, sizes, comparison.reference).assign(column=variable.name) for block in blocks]
    executor.drop(stored)
    table = pd.concat(parts).rename_axis("group").reset_index()
    table = table.reindex(columns=_COLUMNS)
    table["group"] = [comparison.groups[g] for g in table.group]
    for name in ("count", "missing"):
        table[name] = table[name].map(released).astype("Int64" if min_cell() else int)
    return table if is_weighted else table.drop(columns=["weighted_mean", "weighted_difference"])


def _numbers(executor: Executor, rows: Table, variable: Variable, sums: pd.DataFrame) -> pd.DataFrame:
    count, shift = sums["count"], sums["first"] / sums["count"]
    variance = ((sums.second - count * shift**2) / (count - 1)).clip(lower=0).where(count > 1)
    block = pd.DataFrame(
        {"level": "", "count": count, "known": count, "mean": sums.centre + shift, "variance": variance}
    )
    block = block.assign(sd=np.sqrt(variance), weighted_mean=sums.centre + sums.weighted / sums.weight)
    values = rows.mutate(value=rows[variable.key])
    quartiles = quantiles_of(executor, f"Quartiles of {variable.name}", values, list(_QUARTILES.values()))
    block = block.join(pd.DataFrame(quartiles, index=list(_QUARTILES), dtype=float).T)
    if not min_cell():
        return block
    return _protected_numbers(block, sums.assign(unusual=number_off(executor, values, block["median"].dropna())))


def _protected_numbers(block: pd.DataFrame, sums: pd.DataFrame) -> pd.DataFrame:
    """A quartile needs enough on each side of it. A column that is all but constant rests on those who differ, and a
    mean and an SD give away an outlier that makes most of the variance.
    """
    count, sides = sums["count"], sums[["count", "above", "below", "nonzero", "unusual"]]
    behind = sides.where(sides > 0).min(axis=1).fillna(0)
    furthest = np.maximum(sums.greatest - block["mean"], block["mean"] - sums.least)
    behind = behind.mask((furthest**2 > (count - 1) * block.variance / 2) & (block.sd > 1e-9 * block["mean"].abs()), 1)
    step = step_of(block.sd / np.sqrt(count), behind)
    shown = {name: to_step(block[name], step) for name in ("mean", "weighted_mean")} | {"sd": spread(block.sd, behind)}
    block = block.assign(**{f"shown_{name}": each for name, each in shown.items()}, behind=behind)
    block.loc[behind < min_cell(), ["mean", "weighted_mean", *(f"shown_{name}" for name in shown)]] = np.nan
    # A quartile between two values would tell the count's remainder by four.
    digit = 10 ** np.floor(np.log10((block.upper_quartile - block.lower_quartile) / 2))
    for name, share in _QUARTILES.items():
        value = to_step(block[name], np.nan_to_num(digit))
        block[name] = np.where(count * min(share, 1 - share) >= min_cell(), value, np.nan)
    return block


def _levels(executor: Executor, rows: Table, variable: Variable, groups: pd.Index) -> Iterator[pd.DataFrame]:
    """Under --min-cell, the rare levels are one, and a share is that of the rounded counts."""
    sums = level_sums(executor, rows, variable.key, len(groups))
    if sums.value.nunique() > limits.DESCRIBED_LEVELS:
        raise DataError(
            f"--describe {variable.name!r} has more than the limit of {limits.DESCRIBED_LEVELS} levels. Leave it out, "
            "or group its values in a column of its own."
        )
    is_rare = sums.groupby("value")["count"].transform("sum") < min_cell()
    sums["value"] = sums.value.mask(is_rare, np.inf)
    counts, weights = (
        sums.groupby(["group", "value"])[name].sum().unstack(fill_value=0).reindex(groups, fill_value=0)
        for name in ("count", "weight")
    )
    known, rounded = counts.sum(axis=1), counts.map(released)
    for value in counts:
        small = rounded[value].isna() | (known - counts[value]).map(released).isna()
        share, weighted = (counts[value] / known).mask(small), (weights[value] / weights.sum(axis=1)).mask(small)
        name = hidden_name(1) if value == np.inf else (variable.levels or {}).get(value, label(value))
        block = pd.DataFrame({"level": name, "count": counts[value], "known": known, "mean": share})
        block = block.assign(variance=share * (1 - share), weighted_mean=weighted)
        if min_cell():
            sides = pd.concat([counts[value], known - counts[value]], axis=1)
            behind = sides.where(sides > 0).min(axis=1)
            block = block.assign(
                shown_mean=significant((rounded[value] / rounded.sum(axis=1)).mask(small), 3),
                shown_weighted_mean=to_step(weighted, step_of(np.sqrt(block.variance / known), behind)),
                behind=behind,
            )
        yield block


def _compared(block: pd.DataFrame, sizes: pd.Series, reference: int) -> pd.DataFrame:
    other = block.reindex([reference]).iloc[0]
    deviation = np.sqrt((block.variance + other.variance) / 2)
    # Groups that do not vary within are infinitely far apart, unless they are the same.
    differs = ~np.isclose(block["mean"], other["mean"], rtol=1e-12, atol=0)
    deviation = deviation.where(((deviation > 0) | differs) & (deviation.index != reference))
    block = block.assign(
        missing=sizes - block.known,
        difference=(block["mean"] - other["mean"]) / deviation,
        weighted_difference=(block.weighted_mean - other.weighted_mean) / deviation,
    )
    if not min_cell():
        return block
    step = step_of(np.sqrt(1 / block.known + 1 / other.known), np.fmin(block.behind, other.behind))
    shown = {name.removeprefix("shown_"): block[name] for name in block if name.startswith("shown_")}
    return block.assign(**shown, **{name: to_step(block[name], step) for name in ("difference", "weighted_difference")})


# The columns of a Table 1 that a report needs, where --describe names none.

_AT_ENTRY = "_at_entry"


def usual_columns(
    variables: Sequence[str], modelled: Sequence[str], sources: Sources, options: AnalysisOptions
) -> tuple[tuple[str, ...], dict[str, str]]:
    """A study's `variables`, or else the `modelled` columns, as --describe takes them; and names to show for some.

    What is compared is left out, and what a model takes for categories is shown so.
    """
    compared = {str(getattr(options, name, "")).casefold() for name in ("treatment", "group", "by", "state")}
    formulas = " ".join(str(getattr(options, each.name)) for each in fields(options) if each.name not in options.tables)
    entries, names = [], {}
    for name in dict.fromkeys(variables or modelled):
        # The cohort has a varying variable's first value already, which saves reading the visits again.
        column = name + _AT_ENTRY if variables and sources.subjects.matches(name + _AT_ENTRY) else name
        if compared & {name.casefold(), column.casefold()} or not sources.has_column(column):
            continue
        is_factor = re.search(rf"\b(C|strata)\(\s*`?{re.escape(name)}({_AT_ENTRY})?`?\s*[,)]", formulas)
        entries.append(f"C({column})" if is_factor else column)
        if column not in modelled:
            names[column] = name
    return tuple(entries), names
