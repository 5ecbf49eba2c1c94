"""The workloads `prevention` and `registry`, in the shapes that registries have.

Each shape is a query for the subjects, and perhaps one for the visits. `chance` is a number from 0 to 1 that depends on
its arguments alone, so the tables are the same in every run.
"""

from pathlib import Path

import duckdb

from dr_engine.studies.simulate import STUDIES, write_tables

_MACROS = """
CREATE MACRO chance(a, b, salt) AS ((hash(concat_ws(' ', a, b, salt)) >> 11) + 0.5) / 2 ** 53;
CREATE MACRO entered(id) AS DATE '2010-01-01' + floor(3652 * chance(id, 0, 'entry'))::INT;
-- From 1 to n, with chances that fall as 1 / (rank + shift).
CREATE MACRO ranked(u, n, shift) AS floor((shift + 0.5) * ((n + shift + 0.5) / (shift + 0.5)) ** u - shift + 0.5)::INT;
CREATE MACRO wait(u, rate) AS ceil(ln(u) / ln(1 - rate));
"""
_SHUFFLED = "ORDER BY hash(id, date)"
_DATED = """SELECT * REPLACE (md5(id::TEXT) AS id, entered(id) + 30 * time::INT AS time), entered(id) AS entered
FROM subjects ORDER BY hash(id)"""
_DATED_VISITS = (
    f"""FROM (SELECT md5(id::TEXT) AS id, entered(id) + 30 * "at"::INT AS date, tc FROM visits) {_SHUFFLED}"""
)
# Ten tests in the three months before entry; then one result a month, on any day, of any of 300 tests.
_LABS = f"""FROM (
SELECT md5(id::TEXT) AS id, entered(id) + day::INT AS date, 'lab' || test AS test,
    round(5 + sqrt(-2 * ln(chance(id, day, test))) * cos(2 * pi() * chance(id, test, day)), 2) AS value
FROM (
    SELECT id, -floor(90 * chance(id, test, 'first')) AS day, test FROM subjects, range(1, 11) AS tests(test)
    UNION ALL
    SELECT id, 30 * "at" + ceil(29 * chance(id, "at", 'day')), ranked(chance(id, "at", 'test'), 300, 0) FROM visits
)) {_SHUFFLED}"""
_CODES = ", ".join(f"(chance(id, {j}, 'b') < {0.3 / 30 ** (j / 299)})::TINYINT AS b{j + 1}" for j in range(300))


def _flags() -> str:
    """Fifteen diagnoses that stay once they are made, and fifteen drugs that are taken for about a year."""
    spells, flags = [], []
    for j in range(30):
        start = f"if(chance(id, {j}, 'had') < 0.1, 0, wait(chance(id, {j}, 'start'), 0.004))"
        length = "99" if j < 15 else f"wait(chance(id, {j}, 'stop'), 0.08)"
        spells.append(f"{start} AS start{j}, start{j} + {length} AS stop{j}")
        flags.append(f'("at" >= start{j} AND "at" < stop{j})::TINYINT AS d{j + 1}')
    return f"""SELECT visits.*, {", ".join(flags)}
FROM visits JOIN (SELECT id, {", ".join(spells)} FROM subjects) USING (id) ORDER BY id, "at" """


SHAPES = {
    "dated": ("prevention", {"subjects.csv": _DATED, "visits.csv": _DATED_VISITS}),
    "labs": ("prevention", {"subjects.csv": _DATED, "visits.parquet": _LABS}),
    "flags": ("prevention", {"subjects.parquet": "FROM subjects", "visits.parquet": _flags()}),
    "hospitals": (
        "prevention",
        {
            "subjects.parquet": "SELECT *, 'H' || ranked(chance(id, 0, 'hospital'), 200, 9) AS hospital FROM subjects",
            "visits.parquet": "FROM visits",
        },
    ),
    "codes": ("registry", {"subjects.parquet": f"SELECT *, {_CODES} FROM subjects"}),
}


def write_shape(name: str, subjects: int, folder: Path) -> None:
    study, queries = SHAPES[name]
    tidy = {table: folder / f"tidy_{table}.parquet" for table in ("subjects", "visits")}
    write_tables(STUDIES[study], tidy, subjects, 1, "parquet")
    with duckdb.connect(config={"temp_directory": str(folder / "spill")}) as connection:
        connection.execute(_MACROS)
        for table, file in tidy.items():
            if file.exists():
                connection.read_parquet(str(file)).create_view(table)
        for file_name, query in queries.items():
            rows = connection.sql(query)
            (rows.to_csv if file_name.endswith(".csv") else rows.to_parquet)(str(folder / file_name))
    for file in tidy.values():
        file.unlink(missing_ok=True)
