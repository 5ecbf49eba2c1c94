"""`RiskSetSums` from the blocks, for a model with so many columns that SQL's sum for each is the slower way."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dr_engine.models.design_matrix import case_weights, design_matrix, is_among, row_multiplicity
from dr_engine.models.sample import Sample
from dr_engine.sql.execution.blocks import Block
from dr_engine.sql.formulas.dialects import NUMPY
from dr_engine.sql.risk_sets.cox_sums import RiskModel

_FEWEST_COLUMNS = 40
_MOST_CELLS = 2**21  # each block has a sum for every stratum, time rank and column


@dataclass(frozen=True)
class WideSums:
    sample: Sample
    model: RiskModel
    strata: int

    @property
    def is_quicker(self) -> bool:
        columns, has_entries = len(self.model.columns), "entry_rank" in self.sample.rows.columns
        cells = 2 * self.sample.replicates * self.strata * self.sample.time_ranks * columns
        return columns >= _FEWEST_COLUMNS and cells <= _MOST_CELLS and not (has_entries or self.model.competing)

    def at(self, replicates: np.ndarray, coefficients: np.ndarray) -> pd.DataFrame:
        shape = len(replicates), self.strata, self.sample.time_ranks, 2
        kernel = _Kernel(self.model, self.sample.replicates, replicates, coefficients, shape)
        sums = self.sample.blocks.reduce("Risk-set sums by exit", kernel)
        cells = np.flatnonzero(sums[:, 0])
        replicate, stratum, time_rank, event = np.unravel_index(cells, shape)
        keys = {"replicate": replicates[replicate], "stratum": stratum, "time_rank": time_rank, "event": event == 1}
        names = ["multiplicity", "weight", "s0", *(f"s1_{j}" for j in range(len(self.model.columns)))]
        return pd.concat([pd.DataFrame(keys), pd.DataFrame(sums[cells], columns=names)], axis=1)


@dataclass(frozen=True)
class _Kernel:
    model: RiskModel
    count: int
    replicates: np.ndarray
    coefficients: np.ndarray
    shape: tuple[int, int, int, int]

    def __call__(self, block: Block) -> np.ndarray:
        """(replicates x strata x time ranks x whether an event, 3 + columns)."""
        from scipy.sparse import csr_array

        rows, model = block.tables["rows"], self.model
        design, size = design_matrix(model.columns, rows, model.centres), len(rows["subject"])
        time_rank = rows["exit_rank"] - is_among(rows["exit_type"], model.leave_first)
        place = (
            rows[model.stratum] if model.stratum else 0 * time_rank,
            time_rank,
            is_among(rows["exit_type"], model.events),
        )
        cell, cells = np.ravel_multi_index(place, self.shape[1:]), int(np.prod(self.shape[1:]))
        by_row, parts = np.ascontiguousarray(design.T), []
        for multiplicity, coefficients in zip(
            row_multiplicity(block, self.count)[self.replicates], self.coefficients, strict=True
        ):
            weight = multiplicity * case_weights(rows)
            score = weight * NUMPY.apply("bounded_exp", by_row @ coefficients)
            totals = [np.bincount(cell, each, cells) for each in (multiplicity * rows["frequency"], weight, score)]
            parts.append(
                np.column_stack([*totals, csr_array((score, (cell, np.arange(size))), (cells, size)) @ by_row])
            )
        return parts[0] if len(parts) == 1 else np.vstack(parts)
