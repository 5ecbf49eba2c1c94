"""The table given to --predict, coded as the cohort is."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dr_engine.analyses.cox.layout import Layout
from dr_engine.conventions import limits
from dr_engine.conventions.credentials import is_url
from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import from_data
from dr_engine.conventions.errors import DataError, OptionError, level_suggestion, listing
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.models.design_matrix import design_matrix
from dr_engine.sql.cohort.cohort import Cohort, Variable
from dr_engine.sql.cohort.exit_types import names_code
from dr_engine.sql.execution.blocks import Columns
from dr_engine.sql.execution.connect import connect, engine_of
from dr_engine.sql.formulas.terms import Formula
from dr_engine.sql.sources.columns import read_columns
from dr_engine.sql.sources.files.formats import is_unicode
from dr_engine.sql.sources.opening import files_of, open_sources
from dr_engine.sql.sources.source import Wanted


@dataclass(frozen=True)
class Profiles:
    """`design` is (columns, profiles), centred as the model's is. `rows` has the covariates themselves."""

    names: list[str]
    design: np.ndarray
    stratum: np.ndarray
    rows: Columns


def read_profiles(journal: Journal, data: Any, formula: Formula, cohort: Cohort, given: DataOptions) -> pd.DataFrame:
    """Indexed by the profiles' names. A DuckDB of its own reads the small table, whatever holds the cohort.

    The file need not be written as the cohort's is, so --decimal and --encoding settle only what it leaves open.
    """
    if is_url(data):
        raise OptionError("--predict takes a file or a frame, not a database URL. Export the profiles.")
    options = DataOptions(
        time=formula.columns[0],
        unit=given.unit,
        copy_locally=engine_of(data) != "duckdb",
        encoding=None if all(map(is_unicode, files_of(data))) else given.encoding,
        detection_limits=given.detection_limits,
        temp_dir=given.temp_dir,
    )
    variables = {cohort.variables[name].key: cohort.variables[name] for name in formula.columns}
    wanted = {key: Wanted(v.name, "label" if v.levels else "covariate", "--predict") for key, v in variables.items()}
    with connect(data, options, journal) as executor:
        source = open_sources(executor, data, options).subjects
        wanted |= {"profile": Wanted("profile", "label", "--predict")} if source.matches("profile") else {}
        try:
            typed = read_columns(executor, source, wanted, options)
        except DataError:
            if not given.decimal:
                raise
            typed = read_columns(executor, source, wanted, replace(options, decimal=given.decimal))
        cells = executor.fetch("Read the profiles", typed.table.limit(limits.PROFILES + 1))
    if not 0 < len(cells) <= limits.PROFILES:
        raise DataError(f"--predict needs from 1 to {limits.PROFILES:,} profiles. Give a row for each one of interest.")
    indicated = {key: variable for key, variable in variables.items() if variable.indicator}
    for key in cells.columns[cells.isna().any()].difference(list(indicated)):
        raise DataError(f"In --predict, column {wanted[key].name!r} has a missing value. Fill it in.")
    # The profiles' own value labels say what their codes mean.
    named = {key: [typed.declared[key].labels.get(cell, cell) for cell in cells[key].tolist()] for key in cells}
    names = list(map(label, named.get("profile", range(1, len(cells) + 1))))
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise DataError(
            f"In --predict, the profile {listing(map(repr, repeated))} is repeated. Give each its own name."
        )
    coded = {
        key: [_coded(variable, cell) for cell in (named[key] if variable.levels else cells[key].tolist())]
        for key, variable in variables.items()
    }
    coded |= {variable.indicator: cells[key].isna().tolist() for key, variable in indicated.items()}
    return pd.DataFrame(coded, names, dtype=float)


def _coded(variable: Variable, cell: float | str) -> float:
    """A level's name goes before another's code."""
    if pd.isna(cell):
        return variable.filled
    levels, text = variable.levels or {}, label(cell)
    codes = dict(zip(levels, variable.codes(levels), strict=True))
    matching = [value for value, name in levels.items() if name == text]
    matching = matching or [value for value, name in levels.items() if names_code(text, codes[value], name)]
    if len(matching) == 1:
        return matching[0]
    if variable.is_text or isinstance(cell, str):
        known = f"has {from_data(listing(levels.values()))}" if levels else "holds numbers"
        raise DataError(
            f"In --predict, column {variable.name!r} has {text!r}, but the cohort's {known}."
            f"{level_suggestion(text, levels.values())}"
        )
    return cell


def with_design(journal: Journal, values: pd.DataFrame, layout: Layout) -> Profiles:
    """A level that nobody has would pass for the reference, so each factor is checked."""
    model, designer, names = layout.model, layout.designer, list(values.index)
    rows = {key: values[key].to_numpy() for key in values} | {"subject": np.arange(len(values))}
    factors = {factor: designer.bind(factor.expression) for factor in model.formula.factors}
    values_by_factor = dict(
        zip(factors, design_matrix(list(factors.values()), rows, np.zeros(len(factors))), strict=True)
    )
    for factor, factor_values in values_by_factor.items():
        is_level = factor not in model.formula.strata and designer.is_categorical(factor)
        known = (
            np.isin(factor_values, designer.levels(factors[factor], factor.label))
            if is_level
            else np.isfinite(factor_values)
        )
        for i in np.flatnonzero(~known):
            problem = "is a level that nobody has" if is_level else "is not a finite number"
            raise DataError(f"For the profile {names[i]!r}, {factor.label} {problem}. Correct the profile.")

    strata = {tuple(each): s for s, each in enumerate(model.strata)}
    stratum = [
        strata.get(tuple(values_by_factor[each][i] for each in model.formula.strata), -1) for i in range(len(names))
    ]
    if -1 in stratum:
        raise DataError(f"Nobody is in the stratum of the profile {names[stratum.index(-1)]!r}. Correct the profile.")

    design = design_matrix(model.risk.columns, rows, model.risk.centres)
    low, high = (designer.ranges(model.design) - model.risk.centres)[:, :, None]
    if (outside := (design < low - 1e-9 * (high - low)) | (design > high + 1e-9 * (high - low))).any():
        terms = dict.fromkeys(column.term for column, out in zip(model.design, outside, strict=True) if out.any())
        journal.warn(
            f"The profile {listing(np.array(names)[outside.any(0)], 3)} lies outside the cohort's range of "
            f"{listing(terms)}, so its risk is an extrapolation."
        )
    return Profiles(names, design, np.array(stratum), rows)
