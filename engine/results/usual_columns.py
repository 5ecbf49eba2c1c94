"""The columns of a Table 1 that a report needs, where --describe names none."""

import re
from collections.abc import Sequence
from dataclasses import fields

from dr_engine.options import AnalysisOptions
from dr_engine.sql.sources.opening import Sources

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
