"""Study files on a few rows: the rules by hand, code lists, OMOP, and what is said of awkward tables."""

import json
import sqlite3

import duckdb
import pandas as pd
import pytest
from registries import made

from dr_engine import DataError, DrEngineError, FormulaError, OptionError
from dr_engine.analysis_file import read_analysis_file
from dr_engine.cohorts.options import CohortOptions
from dr_engine.conventions import limits

TABLES = {
    "people": "id,born,sex,died\n1,1950-03-01,F,\n2,1960-01-02,M,2020-02-10\n3,1970-01-01,F,\n",
    "observed": "id,joined,left\n1,2018-01-01,\n2,2018-01-01,\n3,2019-12-01,\n",
    "fills": "id,day,atc,days\n1,2020-01-01,A01,10\n1,2020-01-06,A01,10\n2,2020-01-01,B01,60\n3,2020-01-01,A01,5\n",
    "codes": "id,day,icd\n1,2020-01-31,I63.4\n2,2019-06-01,I63.6\n2,2019-07-01,042\n",
}
STUDY = """version = 1
[tables]
people = { data = "people.csv", id = "id" }
observed = { data = "observed.csv", id = "id", date = "joined", until = "left" }
fills = { data = "fills.csv", id = "id", date = "day", code = "atc", days = "days" }
codes = { data = "codes.csv", id = "id", date = "day", code = "icd" }
[records]
a = { table = "fills", codes = ["A01"] }
b = { table = "fills", codes = ["B01"] }
stroke = { table = "codes", codes = ["I63*"], except = ["I63.6"] }
death = { table = "people", date = "died" }
[treatment]
name = "drug"
levels = ["a", "b"]
[cohort]
enter = "treatment"
observed_before = 365
close = 2020-03-31
exits = ["stroke", "death"]
[baseline]
age = "years_since(born)"
"""


@pytest.fixture
def study(tmp_path):
    """Writes the study, with each (old, new) replaced and with more rows in any table."""

    def written(*changes, **rows):
        text = STUDY
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        for name, table in TABLES.items():
            (tmp_path / f"{name}.csv").write_text(table + rows.get(name, ""))
        (tmp_path / "study.toml").write_text(text)
        return tmp_path / "study.toml"

    return written


def in_treatment(keys):
    return "[cohort]\n", f"{keys}\n[cohort]\n"


def after_all(sections):
    return '"years_since(born)"\n', f'"years_since(born)"\n{sections}\n'


def rows(table):
    return table.astype(object).where(table.notna(), None).to_numpy().tolist()


def test_a_cohort_by_hand(study):
    """Person 1 fills 10 days on days 0 and 5, so is covered to day 14, and has a stroke on day 30: time 31.

    Person 2 dies on day 40, a day short of turning 60 at entry. Person 3 has been observed for only a month.
    31 March is day 90 of a leap year.
    """
    cohort = made(study())
    assert rows(cohort.attrition) == [
        *(["people", 3], ["entry", 3], ["observed", 2]),
        *(["alive", 2], ["washout", 2], ["one treatment", 2]),
    ]
    assert list(cohort.subjects) == ["id", "entry", "stroke", "death", "end", "age", "drug_at_entry", "drug_changed"]
    assert rows(cohort.subjects.drop(columns="entry")) == [
        [1, 31, None, 91, 69, "a", 15],
        [2, None, 41, 41, 59, "b", None],
    ]
    assert rows(cohort.visits) == [[1, 0, "a"], [1, 15, "none"], [2, 0, "b"]] and not cohort.said


@pytest.mark.parametrize(("keys", "stops"), [("stockpile = true", 20), ("gap = 7", 22)])
def test_a_stockpile_and_a_gap_by_hand(study, keys, stops):
    assert made(study(in_treatment(keys))).subjects.drug_changed[0] == stops


def test_a_supply_for_ever_and_clock_times(study):
    fills = "3,2019-12-20 23:59:00,B01,\n"
    cohort = made(study(('["B01"]', '["B01"], supply = inf'), ("= 365", "= 1"), ('"a", "b"', '"b"'), fills=fills))
    assert rows(cohort.visits) == [[2, 0, "b"], [3, 0, "b"]] and str(cohort.subjects.entry[1]) == "2019-12-20"
    assert "[records] has a, which nothing uses" in cohort.said


def test_awkward_rows_are_counted_and_change_nothing_else(study):
    file = study(
        ('["A01"]', '["A01", "A1"], supply = 10'),
        after_all('[cohort.require]\n"Old" = "age > 50"'),
        people="4,,F,\n",
        observed="4,2018-01-01,\n1,2017-01-01,2016-01-01\n",
        fills="9,2020-01-01,A01,5\n9,2020-01-02,A01,5\n1,,A01,5\n4,2020-01-01,A01,\n",
        codes="1,2019-01-01,I63.0\n",
    )
    cohort = made(file)
    assert rows(cohort.visits) == [[1, 0, "a"], [1, 15, "none"], [2, 0, "b"]] and not cohort.serious
    for message in (
        "[records] a: No row has the code A1.",
        "[tables] fills: Among the rows in use, an id is empty, or is not in people, in 2 rows, with 1 id",
        "[records] a: Column 'day' is empty in 1 row.",
        "[records] a: Column 'days' is empty, or under 1, in 1 row, for which supply is used.",
        "[tables] observed: A period has no date, or ends before it starts, in 1 row.",
        "[cohort.require] Old: a missing value leaves it undecided for 1 subject",
        "There is a record of stroke before entry for 1 subject.",
    ):
        assert message in cohort.said


@pytest.mark.parametrize(
    ("changes", "more", "message", "remedy"),
    [
        (
            [],
            {"fills": "1,2020-02-01,A01,0\n"},
            r"\[records\] a: .* under 1, in 1 row",
            ('["A01"]', '["A01"], supply = 30'),
        ),
        (
            [],
            {"fills": "1,unknown,A01,5\n2,unknown,B01,5\n"},
            r"\[tables\] fills: .*'unknown', which is not a date \(2 such rows\).* `na_values`",
            ('days = "days"', 'days = "days", na_values = ["unknown"]'),
        ),
        (
            [("close = 2020-03-31\n", "")],
            {},
            r"\[cohort\] needs close.* 3 periods",
            ("[cohort]\n", "[cohort]\nclose = 2021-01-01\n"),
        ),
        (
            [after_all("[varying]\nx = '1 / (any(stroke) - 1)'")],
            {},
            r"\[varying\] x turns missing for 1 subject.*fill",
            ("'1 / (any(stroke) - 1)'", "'fill(1 / (any(stroke) - 1), 0)'"),
        ),
    ],
)
def test_a_refusal_of_the_data_has_a_remedy_that_works(study, changes, more, message, remedy):
    with pytest.raises(DataError, match=message):
        made(study(*changes, **more))
    assert list(made(study(*changes, remedy, **more)).subjects.id) == [1, 2]


@pytest.mark.parametrize(
    ("changes", "more", "message"),
    [
        ([], {"people": "2,1960-01-01,M,\n"}, r"\[tables\] people: Column 'id' repeats 1 id"),
        ([], {"people": ",1960-01-01,M,\n"}, "Column 'id' is empty in 1 row"),
        ([("= 365", "= 5000")], {}, "Nobody is left after the step 'observed'.* people 3; entry 3; observed 0"),
        ([('"icd"', '"icd1"')], {}, r"\[records\] stroke: .*'icd1'.*Did you mean 'icd'"),
        ([("(born)", "(bron)")], {}, r"\[baseline\] age uses 'bron'.*Did you mean 'born'"),
        ([("years_since(born)", "stroke")], {}, r"write any\(stroke\)"),
        ([("years_since(born)", "sex > 1")], {}, r"\[baseline\] age: It mixes text with numbers"),
        ([("years_since(born)", "died > 0")], {}, "holds dates"),
        ([('"codes.csv", id = "id"', '"codes.csv", id = "icd"')], {}, "Nobody in people has any of its 1 row"),
    ],
)
def test_faulty_tables(study, changes, more, message):
    with pytest.raises(DrEngineError, match=message):
        made(study(*changes, **more))


def test_a_washout_with_nothing_behind_it_is_serious(study):
    (warning,) = made(study(("observed_before = 365\n", ""))).serious
    assert "observed_before = 365" in warning  # which is the study as it stands


def test_a_date_of_people_is_unknown_until_its_day_has_passed(study):
    cohort = made(study(after_all("doomed = \"fill(died < '2030-01-01', 0)\"\nearly = \"born < '1955-01-01'\"")))
    assert list(cohort.subjects.doomed) == [0, 0] and list(cohort.subjects.early) == [1, 0]


def test_a_published_list_keeps_its_leading_zeros(study, tmp_path):
    (tmp_path / "list.csv").write_text("term,code\nHIV,042\nnot in use,043\n")
    record = 'hiv = { table = "codes", codes_file = "list.csv" }\n[treatment]'
    cohort = made(study(("[treatment]", record), after_all('hiv_ever = "any(hiv)"'), codes="1,2019-01-01,42\n"))
    assert list(cohort.subjects.hiv_ever) == [0, 1] and "No row has 1 of the codes in codes_file: 043" in cohort.said


def test_the_commonest_codes_leave_out_the_treatments_own(study):
    fills = "1,2019-12-31,C07,5\n2,2019-06-01,C08,5\n2,2019-06-01,N02,5\n1,2019-06-01,R03,5\n1,2018-06-01,N02,5\n"
    more = 'rx = { table = "fills", characters = 2, most = 2 }'
    file = study(
        after_all(more), ("= 365", "= 365\nwashout = 30"), fills=f"{fills}2,2019-02-01,A01,5\n1,2020-01-01,N02,5\n"
    )
    file.write_text(file.read_text().replace("close", "from = 2020-01-01\nclose"))
    assert made(file).subjects.filter(like="rx_").to_dict("list") == {"rx_C0": [1, 1], "rx_N0": [0, 1]}


def test_codes_and_names_stay_text(study):
    odd = 'x\'); DROP TABLE "t" -- %_\\'
    quoted, cell = json.dumps(odd), '"{}"'.format(odd.replace('"', '""'))
    changes = [("b = {", f"{quoted} = {{"), ('["B01"]', f"[{quoted}]"), ('"a", "b"', f'"a", {quoted}')]
    changes += [("age =", f"{quoted} ="), after_all(f'[cohort.require]\n{quoted} = "true"')]
    cohort = made(study(*changes, fills=f"2,2020-01-05,{cell},5\n2,2020-01-03,x'); DROP TABLE t -- ab,5\n"))
    assert rows(cohort.subjects[[odd, "drug_at_entry"]]) == [[69, "a"], [60, odd]] and cohort.attrition.step[6] == odd


@pytest.mark.parametrize("kind", ["xlsx", "dta", "sqlite", "duckdb"])
@pytest.mark.slow
def test_other_sources_give_the_same_cohort(study, tmp_path, kind):
    expected, changes = made(study()), []
    for name in TABLES:
        table, place = (
            pd.read_csv(tmp_path / f"{name}.csv", dtype={"icd": str, "left": str}),
            f'"all.{kind}", table = "{name}"',
        )
        if kind == "xlsx":
            table.to_excel(tmp_path / (place := f"{name}.xlsx"), index=False)
        elif kind == "dta":
            table.fillna("").to_stata(tmp_path / (place := f"{name}.dta"), write_index=False)
        else:
            connection = {"sqlite": sqlite3, "duckdb": duckdb}[kind].connect(tmp_path / f"all.{kind}")
            table.to_sql(name, connection, index=False) if kind == "sqlite" else connection.from_df(table).create(name)
            connection.close()
            place += ", copy_locally = true" * (kind == "sqlite")
        changes.append((f'"{name}.csv"', place if "table" in place else f'"{place}"'))
    found = made(study(*changes))
    assert rows(found.subjects) == rows(expected.subjects) and rows(found.visits) == rows(expected.visits)


def test_omop_with_descendants_in_any_letter_case(tmp_path):
    tables = {
        "PERSON": "PERSON_ID,YEAR_OF_BIRTH,MONTH_OF_BIRTH,DAY_OF_BIRTH,GENDER_CONCEPT_ID\n"
        "1,1950,3,2,8532\n2,1960,,,8507\n",
        "Observation_Period": "person_id,observation_period_start_date,observation_period_end_date\n"
        "1,2018-01-01,2020-12-31\n2,2018-01-01,2020-12-31\n",
        "drug_exposure": "person_id,drug_concept_id,drug_exposure_start_date,days_supply\n"
        "1,11,2020-03-01,10\n2,10,2020-03-01,\n2,99,2019-01-01,10\n",
        "concept_ancestor": "ancestor_concept_id,descendant_concept_id\n10,11\n98,99\n",
        "death": "person_id,death_date\n2,2020-04-09\n",
    }
    (tmp_path / "cdm").mkdir()
    for name, text in tables.items():
        (tmp_path / "cdm" / f"{name}.csv").write_text(text)
    (tmp_path / "study.toml").write_text(
        'version = 1\n[tables]\nomop = "cdm"\n[records]\na = { table = "drugs", concepts = [10, 12], supply = 30 }\n'
        'death = { table = "people", date = "died" }\n[treatment]\nname = "drug"\nlevels = ["a"]\n'
        '[cohort]\nenter = "treatment"\nwashout = 365\nexits = ["death"]\n'
        '[baseline]\nage = "years_since(born)"\nwoman = "female"\n'
    )
    cohort = made(tmp_path / "study.toml")
    # 31 December is day 305 from 1 March, and 9 April is day 39.
    assert rows(cohort.subjects.drop(columns="entry")) == [[1, None, 306, 69, 1, "a", 10], [2, 40, 40, 60, 0, "a", 30]]
    assert "No row has the concept 12" in cohort.said and "birth is unknown for 1 subject" in cohort.said


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("[baseline]", "[basline]"), "unknown key 'basline'.*Did you mean 'baseline'"),
        (("observed_before", "observed_befor"), r"\[cohort\] has the unknown key .* Did you mean 'observed_before'"),
        (('"codes", codes', '"code", codes'), r"\[records\] stroke, table names 'code'.* Did you mean 'codes'"),
        (('"stroke", "death"', '"strok"'), r"\[cohort\] exits names 'strok'.* Did you mean 'stroke'"),
        (("years_since(born)", "any(strok)"), r"\[baseline\] age: .*'strok' is not in \[records\]. Did you mean"),
        (("years_since(born)", "any(stroke, 1, 30)"), "FAR is the earlier day"),
        (("years_since(born)", "last(stroke)"), r"\[records\] stroke needs value"),
        (("years_since(born)", "on(stroke)"), r"\[records\] stroke needs supply"),
        (("years_since(born)", "drug == 'c'"), "levels are none, a.* b, and never 'c'"),
        (("years_since(born)", "__import__('os')"), r"\[baseline\] age"),
        (after_all("x = 'y'\ny = 'x'"), "rests on itself"),
        (after_all("[varying]\nx = 'any(stroke, 30, 0)'"), r"\[varying\] x: NEAR cannot be 0"),
        (after_all("[varying]\nx = 'days_since(stroke)'"), "would change every day"),
        (after_all("[varying]\nx = 'last(stroke, 30)'"), r"as in fill\(last\(stroke, 30\), 0\)"),
        (("age =", "Stroke ="), "two columns called 'Stroke'"),
        (('["A01"]', "[250.10]"), "needs codes in quotes"),
        (('["A01"]', "[]"), "codes is empty"),
        (("close =", "to = 2021-01-01\nclose ="), r"\[cohort\] to is after close"),
        (("close =", "delay = 1\nclose ="), "delay has no meaning"),
        (('"treatment"', '"stroke"'), "also the way in.*delay = 1"),
        (('"treatment"', '"observation"'), r"\[cohort\] needs from"),
        (("observed = {", "# {"), "observed_before needs the table observed"),
        (in_treatment("gap = -1"), r"\[treatment\] gap needs a whole number"),
        (('"fills.csv"', '"postgresql://me:secret@localhost/db"'), r"not read in the same database(?!.*secret)"),
        (('["A01"]', json.dumps(list(map(str, range(limits.STUDY_CODES + 1))))), "limit of 200,000 codes"),
        (
            ("[treatment]", "".join(f'r{i} = {{ table = "codes" }}\n' for i in range(197)) + "[treatment]"),
            "limit of 200",
        ),
        (after_all("".join(f'v{i} = "1"\n' for i in range(200))), "limit of 200 variables"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_the_whole_file_is_checked_before_any_data_is_read(study, tmp_path, change, message):
    file = study(change)
    for name in TABLES:
        (tmp_path / f"{name}.csv").unlink()
    with pytest.raises((OptionError, FormulaError), match=message):
        read_analysis_file(file, CohortOptions())


@pytest.mark.slow
def test_a_study_at_the_limits(study, tmp_path):
    """Record i has the code Ci, which person 1 had i + 1 days before entry. So the last 100 days have 100 of them."""
    count, entry = limits.STUDY_RECORDS - 4, pd.Timestamp("2020-01-01")
    codes = "".join(f"1,{entry - pd.Timedelta(days=i + 1):%F},C{i}\n" for i in range(count))
    (tmp_path / "list.csv").write_text("code\nI634\n" + "".join(f"X{i}\n" for i in range(limits.STUDY_CODES - 1)))
    records = "".join(f'r{i} = {{ table = "codes", codes = ["C{i}"] }}\n' for i in range(count))
    variables = "".join(f'v{i} = "any(r{i % count}, 100)"\n' for i in range(limits.STUDY_VARIABLES - 1))
    changes = [("[treatment]", f"{records}[treatment]"), ('codes = ["I63*"]', 'codes_file = "list.csv"')]
    cohort = made(study(*changes, after_all(f"[varying]\n{variables}"), codes=codes))
    at_entry = cohort.subjects.filter(regex=r"v\d+_at_entry")
    assert list(at_entry.sum(axis=1)) == [100 + 3, 0] and cohort.subjects.stroke[0] == 31
    assert list(cohort.visits.query("id == 1").day) == list(range(91))


OWN_DEATHS = (
    ("[records]", 'deaths = { data = "deaths.csv", id = "id", date = "day" }\n[records]'),
    ('{ table = "people", date = "died" }', '{ table = "deaths" }'),
)


def test_deaths_in_a_table_of_their_own_end_follow_up_once_the_file_says_so(study, tmp_path):
    (tmp_path / "deaths.csv").write_text("id,day\n2,2020-02-10\n")
    (warning,) = made(study(*OWN_DEATHS)).serious
    assert "death looks like death, but does not end follow-up" in warning and "ends_follow_up = true" in warning
    ended = made(study(*OWN_DEATHS, ('"deaths" }', '"deaths", ends_follow_up = true }')))
    assert list(ended.subjects.end) == [91, 41] and not ended.serious
    meant = made(study(*OWN_DEATHS, ('"deaths" }', '"deaths", ends_follow_up = false }')))
    assert list(meant.subjects.end) == [91, 91] and not meant.serious


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (('date = "died" }', 'date = "died", where = "sex == \'M\'" }'), "has only some of the deaths"),
        (('["stroke", "death"]', '["stroke"]'), "looks like death, but is not an exit"),
    ],
)
def test_the_dead_do_not_pass_for_alive_in_silence(study, change, message):
    assert message in made(study(change)).serious[0]


def test_a_date_of_people_cannot_be_used_as_a_value(study, tmp_path):
    with pytest.raises(FormulaError, match="Column 'born' of people holds dates"):
        made(study(('"years_since(born)"', '"born"')))
    file = study(('"years_since(born)"', '"fill(cancer, 0) > 0"'))
    (tmp_path / "people.csv").write_text("id,died,cancer\n1,,20210101\n2,,\n3,,0\n")
    assert "a later date would foretell the future" in made(file).serious[0]


def test_a_code_for_no_date_is_named_and_its_remedy_works(study):
    more = {"people": "4,1950-01-01,F,1900-01-01\n", "observed": "4,2018-01-01,\n", "fills": "4,2020-01-01,A01,5\n"}
    (warning,) = made(study(**more)).serious
    remedy = warning.split("give its table ")[1].removesuffix(".")
    mended = made(study(('"people.csv"', f'"people.csv", {remedy}'), **more))
    assert list(mended.subjects.id) == [1, 2, 4] and not mended.serious


def test_a_negative_supply_may_be_a_reversal(study):
    with pytest.raises(DataError, match="is negative in 1 row. In claims, such a row usually cancels a fill"):
        made(study(fills="1,2020-01-06,A01,-10\n"))
    assert (
        "Here each is one more fill"
        in made(study(('["A01"]', '["A01"], supply = 10'), fills="1,2020-01-06,A01,-10\n")).said
    )


def test_codes_that_are_stored_as_decimal_numbers(study, tmp_path):
    file = study(("codes.csv", "codes.parquet"), ('["I63*"], except = ["I63.6"]', '["410*"]'))
    pd.DataFrame({"id": [1], "day": ["2020-01-31"], "icd": [41.04]}).to_parquet(tmp_path / "codes.parquet")
    assert "have lost their zeros" in made(file).serious[0]


def test_the_rows_of_other_codes_settle_the_order_of_day_and_month(study, tmp_path):
    file = study()
    (tmp_path / "codes.csv").write_text("id,day,icd\n1,05/01/2020,I63.4\n1,25/01/2020,E11\n")
    assert made(file).subjects.stroke[0] == 5
