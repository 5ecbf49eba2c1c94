"""Rows are stored so that a range of subjects can be read alone, whatever their order in the source."""

import ibis
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.journal import Journal
from dr_engine.sql.execution.duckdb import DuckDBExecutor

SUBJECTS, EACH = 100_000, 20


@pytest.mark.parametrize(("in_order", "sorts"), [(SUBJECTS * EACH, False), (200_000, True), (0, True)])
@pytest.mark.parametrize("in_a_file", [False, True])
def test_rows_are_sorted_unless_all_are_in_order(in_order, sorts, in_a_file, monkeypatch):
    monkeypatch.setattr(DuckDBExecutor, "many_subjects", SUBJECTS if in_a_file else SUBJECTS + 1)
    subject = np.arange(SUBJECTS).repeat(EACH)
    np.random.default_rng(1).shuffle(subject[in_order:])
    with DuckDBExecutor(None, DataOptions(threads=1), Journal()) as executor:
        stored = executor.store_in_runs("Rows", executor.upload("Source", {"subject": subject}), [SUBJECTS])
        assert ("ORDER BY" in executor.sql_text()) == sorts
        assert np.array_equal(executor.fetch("Read", stored).subject, np.sort(subject))
        assert len(list(executor.folder.glob("*.duckdb"))) == (in_a_file and not sorts)


@pytest.mark.parametrize(("folder_name", "files"), [("o'brien [é] #1*", 1), ("why?", 0)])
def test_a_table_in_a_file_keeps_every_value_and_goes_when_dropped(folder_name, files, monkeypatch, tmp_path):
    monkeypatch.setattr(DuckDBExecutor, "many_subjects", SUBJECTS)
    subject, rng = np.arange(SUBJECTS).repeat(4), np.random.default_rng(2)
    value = rng.choice([np.nan, 5e-324, 1e308, -1 / 3], len(subject)) * rng.random(len(subject))
    rows = pd.DataFrame({"subject": subject, "at": value, "text": rng.choice(["it's", "", "é"], len(subject))})
    folder = tmp_path / folder_name
    folder.mkdir()
    with DuckDBExecutor(None, DataOptions(threads=1, temp_dir=folder), Journal()) as executor:
        stored = executor.store_in_runs("Rows", executor.upload("Source", pa.table(rows)), [SUBJECTS])
        assert len(list(executor.folder.glob("*.duckdb"))) == files
        pd.testing.assert_frame_equal(executor.fetch("Read", stored), rows, check_exact=True)
        executor.drop(stored)
        assert not list(executor.folder.glob("*.duckdb*"))


def test_no_file_is_attached_to_a_callers_connection(monkeypatch):
    monkeypatch.setattr(DuckDBExecutor, "many_subjects", SUBJECTS)
    with DuckDBExecutor(ibis.duckdb.connect(), DataOptions(threads=1), Journal()) as executor:
        source = executor.upload("Source", {"subject": np.arange(SUBJECTS).repeat(4)})
        executor.store_in_runs("Rows", source, [SUBJECTS])
        assert "a stratum of subjects at a time" in executor.sql_text()
        assert not list(executor.folder.glob("*.duckdb"))
