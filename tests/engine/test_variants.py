"""A variant is its own hand-written file; the work is shared; and a failure, or a negative control, is reported."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from registries import Design, day_by_day, in_files, random_registry, study_file
from support import LUNG, assert_same, cells, command, said

import dr_engine
from dr_engine import DataError, OptionError
from dr_engine.analysis_file import read_analysis_file

TABLES, DESIGN = random_registry(50, 250), Design(gap=5, washout=5)
MAIN = '[[analysis]]\nname = "main"\ncommand = "curve"\ngroup = "drug_at_entry"\nat = [30]\n'
OF_LUNG = 'version = 1\n[defaults]\ndata = "lung.csv"\ncause = 2\ncensored = 1\n'
BY_SEX = '[[analysis]]\nname = "main"\ncommand = "curve"\ngroup = "sex"\nat = [365]\n'


def variant(name, keys):
    return f'[[variant]]\nname = "{name}"\n{keys}\n'


@pytest.fixture
def study(tmp_path):
    places = in_files(tmp_path, TABLES)
    return lambda more="": study_file(tmp_path, places, DESIGN, MAIN + more)


@pytest.fixture
def plain(tmp_path, lung):
    lung.assign(id=lung.index, row=lung.index).to_csv(tmp_path / "lung.csv", index=False)
    lung.assign(row=lung.index).to_csv(tmp_path / "no_id.csv", index=False)
    pd.concat([lung.assign(copy=0), lung.assign(copy=1)]).to_csv(tmp_path / "twice.csv", index=False)

    def written(text):
        (tmp_path / "job.toml").write_text(OF_LUNG + text)
        return tmp_path / "job.toml"

    return written


def test_variants_of_a_plain_file_equal_the_calls_and_follow_the_analyses(plain, lung):
    text = BY_SEX + 'where = "age > 50"\noutput = "main.csv"\n[[analysis]]\ncommand = "cox"\nmodel = "sex"\n'
    text += variant("early", "at = [180]") + variant("all", 'without = ["where"]')
    text += variant("old", 'analysis = ["cox", "main"]\nwhere = "age > 65"')
    text += variant("as a model", 'command = "cox"\nmodel = "sex"\nwithout = ["group", "at"]')
    results = dr_engine.run(file := plain(text))
    expected = {
        "main": dr_engine.curve(lung, group="sex", at=365, where="age > 50", **LUNG),
        "cox": dr_engine.cox(lung, model="sex", **LUNG),
        "main: early": dr_engine.curve(lung, group="sex", at=180, where="age > 50", **LUNG),
        "main: all": dr_engine.curve(lung, group="sex", at=365, **LUNG),
        "cox: old": dr_engine.cox(lung, model="sex", where="age > 65", **LUNG),
        "main: old": dr_engine.curve(lung, group="sex", at=365, where="age > 65", **LUNG),
        "main: as a model": dr_engine.cox(lung, model="sex", where="age > 50", **LUNG),
    }
    assert list(results) == list(expected)
    for name, result in results.items():
        assert_same(result, expected[name])
    assert file.with_name("main.csv").read_text() == results["main"].to_csv()


# Each as a variant's keys, and as an edit of the file's text.
EDITS = {
    "gap": ("treatment.gap = 40", "gap = 5", "gap = 40"),
    "washout": (
        "cohort.observed-before = 0\ncohort.washout = 30",
        "before = 10\nwashout = 5",
        "before = 0\nwashout = 30",
    ),
    "codes": ('records.stroke.codes = ["I64*", "Z99"]', '["I63*", "I64"]', '["I64*", "Z99"]'),
    "men": ("cohort.require.Men = \"sex == 'M'\"", "[baseline]", "Men = \"sex == 'M'\"\n[baseline]"),
    "any": ('without = ["cohort.require.No recent stroke"]', '"No recent stroke" = "!any(stroke, 20)"', ""),
    "one column": ('tables.diagnoses.code = "main"', '["main", "other"]', '"main"'),
}


@pytest.mark.slow
def test_each_variant_of_the_cohort_equals_its_own_file_with_the_same_warnings(study):
    results = dr_engine.run(study("".join(variant(name, keys) for name, (keys, _, _) in EDITS.items())))
    for name, (_, before, after) in ({"": ("", "", "")} | EDITS).items():
        file = study()
        assert before in file.read_text()
        file.write_text(file.read_text().replace(before, after))
        own, result = dr_engine.run(file)["main"], results[f"main: {name}" if name else "main"]
        assert_same(result, own)
        pd.testing.assert_frame_equal(result.diagnostics["attrition"], own.diagnostics["attrition"])
        # The rows of strangers are counted among all that were read.
        assert [re.sub(r"\d+", "", each) for each in sorted(result.warnings)] == [
            re.sub(r"\d+", "", each) for each in sorted(own.warnings)
        ]
    assert [name for name, result in results.items() if said(result, "Z99")] == ["main: codes"]


def test_the_tables_are_read_once_and_a_cohort_is_made_once_for_those_that_share_it(study):
    keys = {"late": "at = [60]", "wider": "cohort.washout = 0", "both": "cohort.washout = 0\nat = [60]"}
    run = command("run", study("".join(map(variant, keys, keys.values()))), "--show-sql", "--format", "json")
    assert run.returncode == 0 and "Analysis 4 of 4: main: both" in run.stderr, run.stderr
    steps = re.findall(r"^-- (.*?) \(stored", run.stderr, re.MULTILINE)
    assert [steps.count(step) for step in ("People", "Records of fills", "Who enters, and when")] == [1, 1, 2]
    attrition = json.loads(run.stdout)["analyses"]["main: both"]["diagnostics"]["attrition"]
    assert [row["people"] for row in attrition] == list(day_by_day(TABLES, Design(gap=5, washout=0)).attrition.people)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('cohort.require.Nobody = "age > 200"', "Nobody is left after the step 'Nobody'"),
        ('records.stay.where = "wart == 1"', "no column 'wart'"),
        ('baseline.tall = "height > 2"', "neither a variable nor a column"),
        ('tables.labs.data = "absent.csv"', "There is no data at"),
    ],
)
def test_a_variant_whose_cohort_cannot_be_made_stops_no_other(study, keys, message):
    with pytest.raises(dr_engine.DrEngineError, match=f"1 of 3 analyses failed. 'main: bad': .*{message}") as caught:
        dr_engine.run(study(variant("bad", keys) + variant("good", "treatment.gap = 9")))
    assert list(caught.value.results) == ["main", "main: good"]
    assert_same(caught.value.results["main"], dr_engine.run(study())["main"])


def test_a_failure_is_shown_in_its_place_and_in_the_exit_status(plain):
    file = plain(BY_SEX + variant("typo", 'group = "sez"') + variant("early", "at = [180]"))
    run = command("run", file, "--format", "csv")
    assert run.returncode == 2 and list(pd.read_csv(io.StringIO(run.stdout)).analysis.unique()) == [
        "main",
        "main: early",
    ]
    assert re.search(r"== main: typo ==\nError: There is no column 'sez'.*== main: early ==", run.stderr, re.DOTALL)
    assert list(json.loads(command("run", file, "--format", "json").stdout)["failed"]) == ["main: typo"]
    assert re.search(r"main: typo +failed\n", command("run", file).stdout)


def test_a_list_of_jobs_still_stops_at_its_first_failure(plain):
    file = plain(BY_SEX.replace('"sex"', '"sez"') + '[[analysis]]\ncommand = "curve"\noutput = "later.csv"\n')
    with pytest.raises(DataError, match=r"^There is no column 'sez'") as caught:
        dr_engine.run(file)
    assert not caught.value.results and not file.with_name("later.csv").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[variant]]\nat = [1]", r"variant 1: \[\[variant\]\] needs name"),
        ('[variant]\nname = "a"', "two pairs of brackets"),
        (variant("a", 'analysis = "mian"'), "Did you mean 'main'"),
        (variant("a", "att = [1]"), "Unknown option 'att'. Did you mean 'at'"),
        (variant("a", "treatment.gapp = 1"), "unknown key 'gapp'. Did you mean 'gap'"),
        (variant("a", 'without = "cohort.require.No stroke"'), "Did you mean 'cohort.require.No recent stroke'"),
        (variant("a", 'command = "cox"'), r"Add without = \['group'\]"),
        (variant("a", 'data = "labs.parquet"\ntreatment.gap = 1'), "has data of its own"),
        (variant("a", "at = [1]") * 2, "variant 2: The name 'main: a' is already in use"),
        (variant("a", 'negative_control = "yes"'), "needs true or false"),
        (variant("a", 'output = "labs.parquet"'), "is an input"),
    ],
)
def test_faulty_variants_are_refused_before_any_work(study, text, message):
    with pytest.raises(OptionError, match=message):
        read_analysis_file(study(text))


def test_a_variant_that_changes_nothing_says_so(plain):
    results = dr_engine.run(plain(BY_SEX + variant("same", "cause = 2")))
    assert said(results["main: same"], "changes nothing") and not results["main"].warnings


def control(keys, name="control"):
    return f'[[analysis]]\nname = "{name}"\nnegative_control = true\n{keys}\n'


@pytest.mark.parametrize(
    ("keys", "is_serious"),
    [
        ('command = "cox"\nmodel = "sex + age"', True),  # R: 0.60 (0.43 to 0.83)
        ('command = "cox"\ndata = "twice.csv"\nmodel = "copy + sex"', False),
        ('command = "cox"\nmodel = "sex"\nlevel = 0.9999', False),
        ('command = "curve"\ngroup = "sex"\nat = [365]', True),
        ('command = "curve"\ndata = "twice.csv"\ngroup = "copy"\nat = [365]', False),
    ],
)
def test_a_control_that_excludes_no_effect_is_a_serious_warning_on_the_main_answer(plain, keys, is_serious):
    file = plain(control(keys) + BY_SEX + 'output = "main.json"\nreport = "main.html"\n')
    results = dr_engine.run(file)
    assert list(results) == ["control", "main"] and not results["control"].serious
    assert ["negative control 'control'" in each for each in results["main"].serious] == [True] * is_serious
    assert json.loads(file.with_name("main.json").read_text())["serious"] == list(results["main"].serious)
    assert ("should show no effect" in file.with_name("main.html").read_text()) == is_serious
    assert ("see the serious warning" in " ".join(repr(results["main"]).split())) == is_serious


def test_a_control_that_cannot_check_anything_says_so(plain):
    text = BY_SEX + control('command = "curve"', "alone") + variant("typo", 'negative_control = true\ngroup = "sez"')
    with pytest.raises(DataError) as caught:
        dr_engine.run(plain(text))
    main = caught.value.results["main"]
    assert said(main, "'alone' has no contrast") and said(main, "'main: typo' failed") and not main.serious


@pytest.mark.parametrize(
    ("keys", "is_withheld"),
    [('where = "row >= 1"', True), ('where = "row >= 9"', True), ('where = "row >= 60"', False), ("at = [180]", False)],
)
@pytest.mark.parametrize("data", ["", 'data = "no_id.csv"\n'])
def test_counts_are_withheld_where_cohorts_differ_by_too_few(plain, keys, is_withheld, data):
    results = dr_engine.run(plain(BY_SEX + data + 'describe = "age"\n' + variant("other", keys)), min_cell=10)
    main, other = results.values()
    assert main.diagnostics["cohort"]["count"].notna().all() and "description" in main.diagnostics
    assert said(other, "could be subtracted") == is_withheld and np.isfinite(cells(other, "survival")).all()
    assert other.diagnostics["cohort"]["count"].isna().all() == is_withheld
    if is_withheld:
        assert list(other.diagnostics) == ["cohort", "status"] and not other.table.quantity.eq("at_risk").any()
        everything = other.to_text(details=True) + other.to_json()
        assert not re.search(r"\b(2[23]0|1[346]0|90)\b(?!\.)", re.sub(r"[0-9]*\.[0-9]+", "", everything))


def test_cohorts_of_one_size_are_told_apart_by_who_is_in_them(plain):
    keys = {"two swapped": "id != 1", "many swapped": "id < 200", "as many again": "id < 200"}
    text = "".join(variant(name, f'where = "{where}"') for name, where in keys.items())
    results = dr_engine.run(plain(BY_SEX + 'id = "id"\nwhere = "id != 0"\n' + text), min_cell=10)
    assert [said(each, "could be subtracted") for each in results.values()] == [False, True, False, False]
    text = variant("a", 'where = "id >= 28"') + variant("b", 'where = "id >= 30"')
    results = dr_engine.run(plain(BY_SEX + 'id = "id"\nwhere = "id < 200"\n' + text), min_cell=10)
    assert [said(each, "those of 'main: a'") for each in results.values()] == [False, False, True]


def test_a_group_or_a_cohort_whose_size_alone_is_out_still_counts(plain, study, lung):
    men = variant("men", f'without = "group"\nwhere = "sex == 1 & id > {lung.index[lung.sex == 1][2]}"')
    assert said(dr_engine.run(plain(BY_SEX + men), min_cell=10)["main: men"], "could be subtracted")
    oldest = int(day_by_day(TABLES, DESIGN).subjects.age.max())
    results = dr_engine.run(study(f'where = "age < {oldest}"\n' + variant("all", 'without = "where"')), min_cell=15)
    assert said(results["main: all"], "could be subtracted")


@pytest.mark.slow
def test_a_control_is_not_judged_by_a_contrast_between_groups(tmp_path):
    generator = np.random.default_rng(3)
    sex, drug = generator.integers(2, size=(2, 1_500))
    time = np.ceil(generator.exponential(np.where(sex, 3, 12)))
    pd.DataFrame({"sex": sex, "drug": drug, "time": time, "status": 1}).to_csv(tmp_path / "a.csv")
    text = (
        'version = 1\n[[analysis]]\ncommand = "emulate"\ndata = "a.csv"\ntreatment = "drug"\ngroup = "sex"\nat = [4]\n'
    )
    (tmp_path / "job.toml").write_text(text + variant("control", "negative_control = true\nat = [3]"))
    main, control = dr_engine.run(tmp_path / "job.toml").values()
    assert (cells(control, "risk_difference", "lower", method="km") > 0).any() and not said(main, "negative control")


@pytest.mark.slow
def test_a_study_whose_cohort_differs_by_too_few_has_no_count_in_any_message(study):
    subjects = day_by_day(TABLES, DESIGN).subjects
    oldest = int(subjects.age.max())
    assert 0 < (subjects.age == oldest).sum() < 15
    results = dr_engine.run(study(variant("younger", f'cohort.require.Younger = "age < {oldest}"')), min_cell=15)
    main, younger = (" ".join(each.warnings + each.notes) for each in results.values())
    counts = r"[0-9] (subjects|rows|ids)"
    assert re.search(counts, main) and not re.search(counts, younger) and "[withheld] rows" in younger
    assert "attrition" not in results["main: younger"].diagnostics


@pytest.mark.slow
def test_the_paper_on_claims_has_variants_that_equal_their_own_files(tmp_path):
    dr_engine.simulate("claims", output=tmp_path, subjects=20_000, format="parquet")
    results, text = dr_engine.run(tmp_path / "paper.toml"), (tmp_path / "analysis.toml").read_text()
    edits = {
        "per protocol": ("", ""),
        "per protocol: gap of 60 days": ("gap = 10", "gap = 60"),
        "per protocol: aged 65 or more": ("\n[baseline]", '"Aged 65 or more" = "age >= 65"\n[baseline]'),
        "per protocol: periods of 15 days": ("period = 30", "period = 15"),
    }
    for name, edit in edits.items():
        (tmp_path / "own.toml").write_text(text.replace(*edit))
        own = dr_engine.run(tmp_path / "own.toml")["per protocol"]
        assert_same(results[name], own, 1e-8)
        assert (results[name].warnings, results[name].notes) == (own.warnings, own.notes)
    # The drugs do nothing to fractures.
    lower, upper = (cells(results["fracture"], "risk_difference", end, method="tmle") for end in ("lower", "upper"))
    assert lower < 0 < upper and not results["per protocol"].serious
