"""The report of a whole file, and its tables and figures apart."""

import html
import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from registries import Design, day_by_day, in_files, random_registry, study_file
from support import FIXTURES, LUNG, cells, command, every_analysis, fixture

import dr_engine
from dr_engine import DataError, OptionError, ResourceError
from dr_engine.study_report.reproduction import file_text

TABLES, DESIGN = random_registry(51, 500), Design(gap=5, washout=5)
STUDY = """
[[analysis]]
name = "main"
command = "emulate"
compare = ["a", "b"]
period = 10
at = [30]
covariates = ["female"]

[[variant]]
name = "long gap"
treatment.gap = 40

[[variant]]
name = "dying"
exits = ["death"]
negative_control = true
"""
OF_LUNG = f"""version = 1
[[analysis]]
name = "main"
command = "curve"
data = {json.dumps(str(FIXTURES / "lung.csv"))}
cause = 2
censored = 1
group = "sex"
at = [365]
"""


def read(folder, pattern):
    (file,) = folder.glob(f"{pattern}.csv")
    return pd.read_csv(file, dtype=str, keep_default_na=False)


def text_of(file):
    page = re.sub(r"<(style|img)\b.*?(</style>|>\n<figcaption>)", "", file.read_text("utf-8"), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def reported(folder, text, **options):
    (folder / "job.toml").write_text(text, encoding="utf-8")
    return dr_engine.run(folder / "job.toml", report=folder / "report.html", tables=folder / "out", **options)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    file = study_file(folder, in_files(folder, TABLES), DESIGN, STUDY)
    return folder, dr_engine.run(file, report=folder / "report.html", tables=folder / "out")


@pytest.mark.slow
def test_the_sections_are_in_order_and_the_checklist_points_to_what_is_there(study):
    folder, _ = study
    page = (folder / "report.html").read_text("utf-8")
    assert re.findall(r'<section id="part-(.)">', page) == list("1234567ABC") and "http" not in text_of(
        folder / "report.html"
    )
    items = read(folder / "out", "table-7-01*")
    numbers = {int(number) for cell in items.Item for number in re.findall(r"\d+", cell)}
    assert numbers == set(range(1, 22)) and all(items["On this page"] + items["Left to the authors"])
    named = re.findall(r"(?:Table|Figure) [0-9A-C]\.\d+", " ".join(items["On this page"]))
    assert len(named) > 15 and all(f">{name}. " in page for name in named)


@pytest.mark.slow
def test_the_flow_and_the_code_lists_have_the_counts_worked_out_by_hand(study):
    out, by_hand = study[0] / "out", day_by_day(TABLES, DESIGN)
    flow = read(out, "figure-3-01*").astype({"count": int})
    left, excluded = by_hand.attrition.people, flow[(flow.box == "Excluded") & (flow.line != "")]
    assert list(excluded["count"]) == list(-left.diff()[1:]) and flow["count"][0] == 500
    for drug in "ab":
        own = flow["count"][flow.box == f"Strategy {drug}"]
        assert own.iloc[0] == (by_hand.subjects.drug_at_entry == drug).sum() == own.iloc[1:].sum()

    rows = TABLES["diagnoses"].dropna(subset="made")
    rows = rows[rows.id.isin(TABLES["people"].id)]
    diabetic = rows[rows.main.str.startswith("E11", na=False) | rows.other.str.startswith("E11", na=False)]
    records = read(out, "table-A-01*").set_index("Record")
    assert list(records.loc["diabetes"][1:]) == [str(len(diabetic)), str(diabetic.id.nunique())]
    codes = read(out, "table-A-02*").set_index("Code")
    for spellings in (["E11"], ["E11.9"], ["I63.4", "i634"]):
        own = rows[rows.main.isin(spellings) | rows.other.isin(spellings)]
        assert list(codes.loc[spellings[0]][1:].astype(int)) == [len(own), own.id.nunique()]
    assert re.search(r'filtering well" \(\d+ for a missing value\)', " ".join(excluded.line))
    assert not {"I63.6", "I640", "J18"} & set(codes.index)
    sources = read(out, "table-6-01*")
    assert dict(zip(sources.Table, sources.Rows, strict=True)) == {k: f"{len(v):,}" for k, v in TABLES.items()}


@pytest.mark.slow
def test_the_forest_has_each_result_and_table_one_has_the_variables(study):
    out, results = study[0] / "out", study[1]
    forest = read(out, "figure-5-01*").query("measure == 'Risk difference, points'")
    assert list(forest.block) == ["Main analysis", "Variants", "Negative controls"]
    for column in ("estimate", "lower", "upper"):
        found = [100 * cells(each, "risk_difference", column, method="tmle")[0] for each in results.values()]
        assert list(forest[column].astype(float)) == pytest.approx(found)
    subjects, table = day_by_day(TABLES, DESIGN).subjects, results["main"].diagnostics["description"]
    means = subjects.groupby("drug_at_entry").kidney_at_entry.mean()
    assert list(table["mean"][table.column == "kidney"]) == pytest.approx(list(means))
    missing = subjects.kidney_at_entry.isna().groupby(subjects.drug_at_entry).sum()
    assert list(read(out, "table-4-03*").set_index("Unnamed: 0").loc["kidney"]) == list(map(str, missing))
    assert read(out, "table-5-03*").Change[0] == "treatment.gap = 40, in place of 5"


@pytest.mark.slow
def test_each_variable_criterion_and_record_is_in_words(study):
    page = text_of(study[0] / "report.html")
    for words in (
        "The number of days with a record of stay on that day or in the 30 days before.",
        "1 if there is a record of diabetes at least 20 days before, and otherwise 0.",
        "1 if there is a record of stay from 14 to 3 days before",
        "1 if the latest value of gfr from 20 to 2 days before (or 90 if that is missing) is under 60",
        "1 if a supply of c, with 3 more days, covers the day before",
        "The number of days since the latest earlier record of stay.",
        "1 if recent is not 0, and female is not 0, 0 if not, and missing if that is unknown.",
        "No recent stroke: there is no record of stroke in the 20 days before.",
        "age is at least 48, or the latest value of gfr before that day is over 40.",
        "There is no record of a or b in the 5 days before, and the person was untreated on the day before.",
        "a row of diagnoses where main or other is I64, or begins with I63, unless that code is I63.6",
        "It lasts as many days as the column days says, or else 12 days.",
        "An early refill does not add to the supply that is left. Treatment stops 5 days after the supply runs out.",
    ):
        assert words in page


@pytest.mark.slow
def test_min_cell_covers_the_page_and_the_folder(tmp_path):
    file = study_file(tmp_path, in_files(tmp_path, TABLES), DESIGN, STUDY)
    dr_engine.run(file, report=tmp_path / "report.html", tables=(out := tmp_path / "out"), min_cell=7)
    counts = [*read(out, "figure-3-01*")["count"], *read(out, "table-6-01*").Rows]
    counts += [
        cell for name in ("A-01", "A-02") for cell in read(out, f"table-{name}*").iloc[:, -2:].to_numpy().ravel()
    ]
    counts += list(read(out, "table-4*events-and-follow*").drop(columns=["Group", "Person-years"]).to_numpy().ravel())
    numbers = [int(count.replace(",", "")) for count in counts if count not in ("<7", "")]
    assert len(numbers) > 40 and "<7" in counts and not np.any(np.array(numbers) % 7)
    assert not re.search(r"\bp\d+\b", text_of(tmp_path / "report.html"))


ANALYSES = every_analysis()


@pytest.mark.slow
@pytest.mark.parametrize("min_cell", [None, 5])
@pytest.mark.parametrize("name", ANALYSES)
def test_every_analysis_can_be_the_main_one(tmp_path, name, min_cell):
    analysis, data, options = ANALYSES[name]
    lines = [f'version = 1\n[[analysis]]\nname = "main"\ncommand = "{analysis}"']
    for key, value in ({"data": data} | options).items():
        if isinstance(value, pd.DataFrame):
            value.to_parquet(tmp_path / f"{key}.parquet")
            value = f"{key}.parquet"
        lines.append(f"{key} = {json.dumps(value)}")
    expected = getattr(dr_engine, analysis)(data, **options, min_cell=min_cell)
    results = reported(tmp_path, "\n".join([*lines, '[[variant]]\nname = "narrow"\nlevel = 0.9']), min_cell=min_cell)
    np.testing.assert_allclose(results["main"].table.estimate, expected.table.estimate, rtol=1e-7, atol=1e-9)
    page = text_of(tmp_path / "report.html")
    assert not re.search(r"\b(nan|None)\b|\{\w+\}", page) and "Figure 3.1. The flow of people" in page
    listed = set(read(tmp_path / "out", "contents").file) | {"contents.csv"}
    assert listed == {file.name for file in (tmp_path / "out").iterdir()}


def test_a_plain_file_gets_its_flow_person_years_and_the_numbers_of_its_curves(tmp_path, lung):
    reported(tmp_path, OF_LUNG + 'time_unit = "days"\nwhere = ["Over 50: age > 50", "time > 20"]\n')
    out, kept = tmp_path / "out", lung.query("age > 50 and time > 20")
    flow = read(out, "figure-3-01*")
    young, early = (lung.age <= 50).sum(), len(lung.query("age > 50 and time <= 20"))
    assert list(flow["count"][:5].astype(int)) == [228, young + early, young, early, len(kept)]
    years = kept.time.clip(upper=365).groupby(kept.sex).sum() / 365  # --at makes that the page's year
    assert list(read(out, "table-4-01*")["Person-years"].astype(float)) == pytest.approx(list(years), abs=0.01)
    curves = (
        read(out, "figure-4-01*").query("drawn_as == 'curve' and series == 'sex = 2'").astype({"x": float, "y": float})
    )
    expected = cells(dr_engine.curve(kept[kept.sex == 2], at=365, **LUNG), "survival")
    assert [curves.y[curves.x <= 1].iloc[-1]] == pytest.approx(expected)
    assert next(out.glob("figure-4-01*.svg")).read_text().count("<svg") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        'command = "curve"\ngroup = "a"\nfrom_time = 1000',
        'command = "curve"\ngroup = "a"\nstart = "start"',
        'command = "curve"\nweights = "k"\nweight_type = "frequency"',
        'command = "ate"\ntreatment = "a"\ncovariates = "age"\ntrim = 0.35\nweights = "k"\nweight_type = "frequency"',
        'command = "ate"\ntreatment = "a"\ncovariates = "logthick"\ntrim = 0.2\nby = "k"',
        'command = "emulate"\ntreatment = "a"\nperiod = 365\neligible = "age > 40"\nby = "k"',
    ],
)
def test_the_flow_adds_up_from_box_to_box(tmp_path, keys):
    data = fixture("melanoma")
    data.assign(k=1 + data.index % 2, start=np.where(data.time > 3000, 2000, 0)).to_csv(tmp_path / "a.csv")
    reported(tmp_path, f'version = 1\n[[analysis]]\ndata = "a.csv"\nat = [1825]\n{keys}')
    boxes = read(tmp_path / "out", "figure-3-01*").astype({"count": int})
    groups = boxes.box[boxes.line.str.startswith("had the event")]
    heads = boxes[boxes.line == ""]
    trunk = list(heads[~heads.box.isin(groups)].itertuples())
    for before, excluded, after in zip(trunk, trunk[1:], trunk[2:], strict=False):
        assert excluded.box != "Excluded" or before.count - after.count == excluded.count > 0
    assert len(trunk) > 1 and heads["count"][heads.box.isin(groups)].sum() == trunk[-1].count


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('command = "ate"', "starting a treatment, whatever is taken later"),
        (
            'command = "ate"\nexits = ["stroke", "drug_changed"]\ncensored = "drug_changed"',
            "at time zero, and stay on it",
        ),
        ('command = "ate"\nexits = ["stroke", "drug_changed"]', "counts only if it ends follow-up"),
        ('command = "emulate"\ncompare = ["a", "b"]\nperiod = 10\nmethod = "km"', "Nothing is adjusted for"),
        ('command = "cox"\nmodel = "drug_at_entry"\nfine_gray = true', "one curve of it serves everyone"),
        ('command = "cox"\nmodel = "drug + age"', "5 days after the supply runs out"),
    ],
)
def test_the_protocol_says_what_is_estimated_and_assumed(tmp_path, keys, words):
    at = "" if '"cox"' in keys else "\nat = [30]"
    dr_engine.run(
        study_file(tmp_path, in_files(tmp_path, TABLES), DESIGN, f"[[analysis]]\n{keys}{at}"),
        report=tmp_path / "a.html",
    )
    assert words in text_of(tmp_path / "a.html")


@pytest.mark.slow
def test_an_error_in_the_page_quotes_no_cell(tmp_path, lung):
    lung.assign(number=[f"NHS{i}" for i in lung.index]).to_csv(tmp_path / "a.csv")
    with pytest.raises(DataError, match="NHS0"):
        reported(tmp_path, OF_LUNG + '[[variant]]\nname = "slip"\ndata = "a.csv"\ntime = "number"')
    page = text_of(tmp_path / "report.html")
    assert "It failed. Column 'number'" in page and "NHS" not in page


@pytest.mark.slow
def test_a_report_is_written_though_the_main_analysis_fails(tmp_path):
    with pytest.raises(DataError, match="1 of 2 analyses failed"):
        reported(tmp_path, OF_LUNG.replace('"sex"', '"sez"') + '[[variant]]\nname = "right"\ngroup = "sex"')
    page = text_of(tmp_path / "report.html")
    assert "The main analysis, 'main', failed. There is no column 'sez'" in page and "Variant: right" in page


@pytest.mark.slow
def test_labels_stay_text_and_an_earlier_runs_tables_go(tmp_path):
    reported(tmp_path, OF_LUNG + '[[variant]]\nname = "=1+1 <b>$x$"\nat = [100]')
    out = tmp_path / "out"
    assert "<b>" not in (tmp_path / "report.html").read_text("utf-8") and list(out.glob("figure-5*"))
    (out / "mine.csv").write_text("x")
    reported(tmp_path, OF_LUNG + 'labels = "sex:1==SUM(A1),sex:2=@women"\n')
    assert not list(out.glob("figure-5*")) and (out / "mine.csv").exists()
    every = [
        cell for file in out.glob("*.csv") for cell in pd.read_csv(file, dtype=str, header=None).to_numpy().ravel()
    ]
    assert "'@women" in every and not [cell for cell in every if str(cell).startswith(("=", "@"))]


def test_places_that_would_harm_are_refused_before_any_work(tmp_path, lung):
    (tmp_path / "parts").mkdir()
    lung.to_csv(tmp_path / "parts" / "a.csv")
    file = tmp_path / "job.toml"
    file.write_text('version = 1\n[[analysis]]\ncommand = "curve"\ndata = "parts"\nreport = "own.html"\n')
    (tmp_path / "estimates.csv").write_text("mine")
    for options, message in (
        ({"report": file}, "is an input"),
        ({"report": tmp_path / "own.html"}, "also the output of an analysis"),
        ({"tables": tmp_path / "parts" / "out"}, "part of an input"),
        ({"tables": tmp_path}, "which it did not write"),
        ({"tables": file}, "it is a file"),
        ({"report": tmp_path / "absent" / "a.html"}, "Cannot write"),
    ):
        with pytest.raises((OptionError, ResourceError), match=message):
            dr_engine.run(file, **options)
    file.write_text(OF_LUNG + '[[variant]]\nname = "a"\nmin_cell = 5')
    run = command("run", file, "--report", tmp_path / "a.html")
    assert run.returncode == 2 and "different min_cell" in run.stderr and not (tmp_path / "own.html").exists()


def test_the_file_is_shown_whole_but_for_its_passwords(tmp_path):
    text = study_file(
        tmp_path, in_files(tmp_path, TABLES), DESIGN, STUDY + 'labels = {drug = {a = "é \\" x"}}'
    ).read_text()
    assert tomllib.loads(file_text(tomllib.loads(text))) == tomllib.loads(text)
    secret = """version = 1 # hunter2
    tables.people.data = "postgresql://me:hunter2@db/x"
    tables.omop = "postgresql://db/x?password=hunter2"
    variant = [{visits = "postgresql:/me:hunter2@db/x"}]"""
    shown = file_text(tomllib.loads(secret))
    assert "hunter2" not in shown and shown.count("***") == 3
