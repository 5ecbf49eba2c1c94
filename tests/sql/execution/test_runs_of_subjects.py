"""Rows are stored so that a range of subjects can be read alone, whatever their order in the source."""

import numpy as np
import pytest

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.journal import Journal
from dr_engine.sql.execution.duckdb import DuckDBExecutor

SUBJECTS, EACH = 100_000, 20


@pytest.mark.parametrize(("in_order", "sorts"), [(SUBJECTS * EACH, False), (200_000, True), (0, True)])
def test_rows_are_sorted_unless_all_are_in_order(in_order, sorts):
    subject = np.arange(SUBJECTS).repeat(EACH)
    np.random.default_rng(1).shuffle(subject[in_order:])
    with DuckDBExecutor(None, DataOptions(threads=1), Journal()) as executor:
        stored = executor.store_in_runs("Rows", executor.upload("Source", {"subject": subject}), [SUBJECTS])
        assert ("ORDER BY" in executor.sql_text()) == sorts
        assert np.array_equal(executor.fetch("Read", stored).subject, np.sort(subject))
