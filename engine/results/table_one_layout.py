"""Table 1 as people read it, with a column for each group."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from dr_engine.conventions.errors import printable
from dr_engine.results.names import Names
from dr_engine.results.readable import Section, number


def table_one_sections(table: pd.DataFrame, names: Names, small: str) -> list[Section]:
    """One for each subgroup. `small` stands for a count that is withheld."""
    return _by_subgroup(table, names, lambda rows: _section(rows, names, small))


def weighted_sections(table: pd.DataFrame, names: Names) -> list[Section]:
    """The same after weighting, if there is any."""
    return _by_subgroup(table, names, lambda rows: _weighted(rows, names)) if "weighted_mean" in table else []


def missing_sections(table: pd.DataFrame, names: Names, small: str) -> list[Section]:
    """The columns that anyone lacks."""
    first = table[table.column != ""].drop_duplicates([key for key in ("subgroup", "column", "group") if key in table])

    def section(rows: pd.DataFrame) -> Section:
        lines = [
            [printable(names.column(column)), *(number(count) or small for count in of_column.missing)]
            for column, of_column in rows.groupby("column", sort=False)
            if of_column.missing.fillna(1).any()
        ]
        return Section("Subjects with a missing value at baseline", _header(rows, names), lines, 1)

    return [each for each in _by_subgroup(first, names, section) if each.rows]


def _by_subgroup(table: pd.DataFrame, names: Names, section_of: Callable[[pd.DataFrame], Section]) -> list[Section]:
    parts = table.groupby("subgroup", sort=False) if "subgroup" in table else [("", table)]
    tables = []
    for subgroup, rows in parts:
        section = section_of(rows)
        tables.append(replace(section, title=f"{section.title}: {names.subgroup(subgroup)}") if subgroup else section)
    return tables


def _header(table: pd.DataFrame, names: Names) -> list[str]:
    return ["", *(printable(names.group(group)) or "All" for group in dict.fromkeys(table.group))]


def _largest(differences: pd.Series) -> str:
    largest = max(differences.dropna(), key=abs, default=math.nan)
    return "" if math.isnan(largest) else f"{largest:+z.2f}"


def _weighted(table: pd.DataFrame, names: Names) -> Section:
    header, lines = _header(table, names), []
    compares = len(header) > 2

    def line(name: str, cells: list[str], rows: pd.DataFrame) -> list[str]:
        return [printable(name), *cells, *[_largest(rows.weighted_difference)] * compares]

    for column, of_column in table[table.column != ""].groupby("column", sort=False):
        if of_column.level.iloc[0] == "":
            means = [_measured(row.weighted_mean, row.sd) for row in of_column.itertuples()]
            lines.append(line(f"{names.column(column)}, mean", means, of_column))
            continue
        lines.append(line(names.column(column), [""] * (len(header) - 1), of_column[:0]))
        for level, rows in of_column.groupby("level", sort=False):
            shares = ["" if math.isnan(share) else f"{share:.1%}" for share in rows.weighted_mean]
            lines.append(line(f"  {names.level(column, level)}", shares, rows))
    return Section("Subjects at baseline, after weighting", header + ["Std. diff."] * compares, lines, 1)


def _section(table: pd.DataFrame, names: Names, small: str) -> Section:
    groups, weighted = list(dict.fromkeys(table.group)), "weighted_mean" in table
    differences = {"difference": "Std. diff.", **({"weighted_difference": "Weighted"} if weighted else {})}
    differences = differences if len(groups) > 1 else {}

    def count(value: Any) -> str:
        return number(value) or small

    def line(name: str, cells: list[str], rows: pd.DataFrame | None = None) -> list[str]:
        return [printable(name), *cells, *("" if rows is None else _largest(rows[key]) for key in differences)]

    lines = [line("Subjects", list(map(count, table["count"][table.column == ""])))]
    for column, of_column in table[table.column != ""].groupby("column", sort=False):
        name, first = names.column(column), of_column[of_column.level == of_column.level.iloc[0]]
        if of_column.level.iloc[0] == "":
            records = list(of_column.itertuples())
            lines.append(
                line(f"{name}, mean (SD)", [_bracketed(row.sd, row.mean, row.sd) for row in records], of_column)
            )
            quartiles = [_bracketed(row.sd, row.median, row.lower_quartile, row.upper_quartile) for row in records]
            lines.append(line("  median (quartiles)", quartiles))
        else:
            lines.append(line(name, [""] * len(groups)))
            for level, rows in of_column.groupby("level", sort=False):
                shares = ["" if math.isnan(share) else f" ({share:.1%})" for share in rows["mean"]]
                cells = [count(each) + share for each, share in zip(rows["count"], shares, strict=True)]
                lines.append(line(f"  {names.level(column, level)}", cells, rows))
        if first.missing.fillna(1).any():
            lines.append(line("  missing", list(map(count, first.missing))))
    header = [*_header(table, names), *differences.values()]
    footnote = ""
    if differences:
        which = "the largest standardised difference" if len(groups) > 2 else "the standardised difference"
        footnote = f"Std. diff. is {which} from the reference{', and Weighted is that after weighting' * weighted}."
    if any("inf" in cell for line in lines for cell in line[1:]):
        footnote += " It is infinite where two groups differ and neither varies."
    footnote += " Percentages are of the rounded counts." if small else ""
    return Section("Subjects at baseline", header, lines, 1, footnote.strip())


def _bracketed(spread: float, value: float, *others: float) -> str:
    inside = " to ".join(_measured(each, spread) for each in others if not math.isnan(each))
    return _measured(value, spread) + (f" ({inside})" if inside else "")


def _measured(value: float, spread: float) -> str:
    """To three digits, or more if two of the `spread` need them. Four digits have no comma: they may be a year."""
    if not math.isfinite(value) or not value:
        return number(value)
    digits = 3
    if spread > 1e-9 * abs(value):
        digits = max(digits, 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(spread)))
    text = number(value, digits)
    return text.replace(",", "") if abs(value) < 10_000 else text
