"""One random cohort gives one result, in every format and every shape."""

import bz2
import gzip
import lzma
import zipfile
from functools import cache, partial
from itertools import cycle

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from support import assert_same, daily_cohort, shapes, shuffled

from dr_engine import cox, curve, estimate

MODEL = {"model": "age + site + I(lab >= 5.7) + pulse"}


def single(frame):
    return frame.astype(dict.fromkeys(frame.select_dtypes("float64"), "float32"))


PACKERS = cycle([gzip.compress, bz2.compress, lzma.compress, partial(pa.compress, codec="zstd", asbytes=True)])


def as_zip(frame, file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("data.parquet", single(frame).to_parquet())


def as_stata(frame, file):
    dates = [name for name in frame if frame[name].dtype == object]
    frame = single(frame).assign(**{name: pd.to_datetime(frame[name]) for name in dates})
    frame.to_stata(file, version=118, convert_dates=dict.fromkeys(dates, "td"), compression="gzip")


def as_rds(frame, file):
    texts = {name: frame[name].map(str, na_action="ignore") for name in frame.select_dtypes(exclude="number")}
    texts = {name: column.astype(object).where(column.notna(), None) for name, column in texts.items()}
    rdata.write_rds(file, frame.assign(**texts).set_axis(pd.RangeIndex(1, len(frame) + 1)))


def as_duckdb(frame, file):
    with duckdb.connect(file) as connection:
        connection.from_arrow(pa.Table.from_pandas(frame)).create("data")


WRITERS = {
    "csv": lambda frame, file: frame.to_csv(file, index=False, sep=";", decimal=",", encoding="utf-16"),
    "txt": lambda frame, file: file.write_text(frame.astype(object).fillna("NA").to_string(index=False)),
    "packed": lambda frame, file: file.write_bytes(next(PACKERS)(frame.to_csv(index=False).encode())),
    "zip": as_zip,
    "feather": lambda frame, file: single(frame).to_feather(file),
    "xlsx": lambda frame, file: frame.to_excel(file, index=False),
    "dta.gz": as_stata,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "rds": as_rds,
    "duckdb": as_duckdb,
    "polars": None,
}


@cache
def fitted(seed):
    people, visits = daily_cohort(seed)
    return people, visits, cox(people, visits=visits, visit_time="at", censored=[0, 2], **MODEL)


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.slow
def test_every_format_in_every_shape(tmp_path, form):
    people, visits, wanted = fitted(seed=list(WRITERS).index(form) % 3)

    def stored(frame, name):
        if form == "polars":
            return pl.from_arrow(pa.Table.from_pandas(frame))
        WRITERS[form](shuffled(frame), tmp_path / f"{name}.{form}")
        return tmp_path / f"{name}.{form}"

    for shape, (main, measured, options) in shapes(people, visits).items():
        if measured is not None:
            options["visits"] = stored(measured, f"{shape} visits")
        if form == "duckdb":
            options |= {"table": "data", "visits_table": None if measured is None else "data"}
        assert_same(cox(stored(main, shape), **options, **MODEL), wanted)


@pytest.mark.slow
def test_every_shape_in_the_other_analyses():
    risks = {"covariates": "age,lab", "at": 4, "time_effect": "linear", "method": "ipcw,tmle"}
    results = [
        (estimate(main, visits=measured, **options, **risks), curve(main, visits=measured, group="site", **options))
        for main, measured, options in shapes(*daily_cohort(seed=99, size=200)).values()
    ]
    for others in results[1:]:
        for result, wanted in zip(others, results[0], strict=True):
            assert_same(result, wanted)
