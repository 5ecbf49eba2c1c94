"""Transitions that never occur, such as out of "ever had a stroke", have a chance of exactly 0 and are not fitted."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dr_engine.analyses.estimate.covariates.models import Simulated
from dr_engine.conventions.errors import listing
from dr_engine.conventions.journal import Journal
from dr_engine.models.pooled.model import is_level
from dr_engine.models.pooled.panel import Panel
from dr_engine.sql.execution.blocks import Summable
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.formulas.expressions import shifted, walk
from dr_engine.sql.units import ABSENT, Units


def with_settled_transitions(
    journal: Journal, units: Units, panels: Summable, columns: Sequence[Simulated]
) -> Sequence[Simulated]:
    chains = [column for column in columns if _is_chain(column)]
    if not chains:
        return columns
    counts = panels.reduce("Count the transitions", partial(_transitions, chains=chains))
    simulated = []
    for column in columns:
        moves = {
            group: counts[group, column.key] for group in range(len(units.groups)) if (group, column.key) in counts
        }
        names = column.level_names
        for group, table in moves.items():
            if never := [f"{names[a]} to {names[b]}" for a, b in np.argwhere(table == 0) if table[a].any()]:
                journal.note(
                    f"{column.name} never goes from {listing(never)}{units.in_group(group)}: that chance is 0."
                )
        settled = [
            replace(model, settled={group: _settled(table, column, j) for group, table in moves.items()})
            for j, model in enumerate(column.models)
        ]
        simulated.append(replace(column, models=settled))
    return simulated


def _is_chain(column: Simulated) -> bool:
    """Whether it has levels, and its model knows the previous one."""
    parts = (part for model in column.models for each in model.varying for part in walk(each.expression))
    return bool(column.levels) and shifted(column.response, 1) in parts


def _transitions(panel: Panel, chains: list[Simulated]) -> dict[tuple[int, str], np.ndarray]:
    """Rows by previous level and level."""
    by_column = {}
    for column in chains:
        value = np.where(panel.exit_type == ABSENT, np.nan, NUMPY.evaluate(column.response, panel.leaf))
        position = np.full(value.shape, -1)
        for j, level in enumerate(column.levels):
            position[is_level(value, level)] = j
        count, seen = len(column.levels), position[:, 1:] >= 0
        cells = position[:, :-1][seen] * count + position[:, 1:][seen]
        by_column[panel.group, column.key] = np.bincount(cells, minlength=count**2).reshape(count, count)
    return by_column


def _settled(moves: np.ndarray, column: Simulated, j: int) -> dict[float, bool]:
    """The previous levels after which the model of level j, against the later levels, has only one outcome."""
    return {
        previous: bool(row[j])
        for previous, row in zip(column.levels, moves, strict=True)
        if row.any() and not (row[j] and row[j + 1 :].any())
    }
