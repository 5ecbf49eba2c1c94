"""The README's and the manual's examples run as typed, and the reference pages stay true."""

import io
import re
import runpy
import shlex
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest
from support import FIXTURES, LUNG, ROOT, THERAPY, R, cells, chromium, command, fixture, said

from dr_engine import ate, cox, curve, emulate, run
from dr_engine.conventions import limits
from dr_engine.studies.simulate import STUDIES, true_values
from validation.page import RESULTS, results, summaries, warning_scores

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TEXT = {page.name: page.read_text() for page in PAGES}


def blocks(language, *pages):
    return [block for page in pages or TEXT for block in re.findall(rf"```{language}\n(.*?)```", TEXT[page], re.DOTALL)]


DEMO = (ROOT / "Makefile").read_text().replace("\t$(BIN)/", "")
COMMANDS = [
    line
    for block in (*blocks("sh"), DEMO)
    for line in block.replace("\\\n", "").splitlines()
    if line.startswith("dr-engine ")
]
OF_CLAIMS = [line for line in COMMANDS if "claims" in line]  # each needs those before it
OF_CROSSOVER = [line for line in COMMANDS if re.search("trial/|simulate crossover|delayed", line)]  # likewise
_THE_ANSWER = "method == 'aipcw' and quantity == 'risk_difference'"


@pytest.fixture
def clone(tmp_path, monkeypatch):
    (tmp_path / "fixtures").symlink_to(FIXTURES)
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "line", [line for line in COMMANDS if line not in OF_CLAIMS + OF_CROSSOVER], ids=lambda line: line.split()[1]
)
@pytest.mark.slow
def test_commands(clone, line):
    words = shlex.split(line)[1:]
    ran = command(*words)
    assert ran.returncode == 0 and ("95% interval" in ran.stdout or "--output" in words), ran.stderr
    written = [words[i + 1] for i, word in enumerate(words) if word in ("--plot", "--report", "--output")]
    assert all((clone / file).stat().st_size for file in written)


@pytest.mark.slow
def test_the_new_user_tutorial_prints_what_it_shows_and_finds_the_truth(clone):
    study, printed = "".join(blocks("toml", "new-user-study.md")), ""
    for line in sorted(OF_CLAIMS, key=lambda line: "--tables" in line):
        ran = command(*shlex.split(line, comments=True)[1:])
        assert ran.returncode == 0 and "Warning" not in ran.stdout + ran.stderr, ran.stderr
        (clone / "claims" / "study.toml").write_text(study)
        printed += ran.stdout
    assert all(shown in printed for shown in blocks("text", "new-user-study.md"))
    assert tomllib.loads(study) == tomllib.loads((clone / "claims" / "analysis.toml").read_text())
    truth = 100 * pd.read_csv(clone / "claims" / "truth.csv").value[:3]
    *risks, lower, upper, difference, crude = quoted(
        "new-user-study.md",
        r"known: (\S+)% .*? and (\S+)% .*? interval (\S+) to (\S+)\)\. .*? of (\S+) points.*? gives (\S+),",
    )
    assert [*risks, difference] == pytest.approx(list(truth), abs=0.05) and crude < lower < difference < upper
    assert f"new vs old  {crude} pts" in printed and (clone / "claims" / "report.html").stat().st_size
    further = "".join(blocks("toml", "study-report.md"))
    assert tomllib.loads(study + further) == tomllib.loads((clone / "claims" / "paper.toml").read_text())
    assert "The TARGET checklist" in (clone / "paper.html").read_text() and (clone / "paper" / "contents.csv").exists()


@pytest.mark.parametrize("code", blocks("python"), ids=lambda _: "example")
def test_python(clone, code, capsys):
    (clone / "example.py").write_text(code)
    runpy.run_path("example.py")
    assert "95% interval" in capsys.readouterr().out


def test_the_analysis_file(clone):
    (clone / "job.toml").write_text(*blocks("toml", "analysis-files.md"))
    assert list(run("job.toml")) == ["curves", "cox"] and (clone / "cox.html").stat().st_size


@pytest.mark.r
def test_the_example_in_r_agrees_with_survfit_and_keeps_missing_values(clone):
    (clone / ".venv").symlink_to(sys.prefix)
    check = """
    fit <- summary(survival::survfit(survival::Surv(time, status) ~ sex, lung), times = 365)
    stopifnot(all.equal(headline$estimate[headline$quantity == "survival"], fit$surv), nrow(estimates) > nrow(headline))
    refusal <- tryCatch(dr$cox(file, cause = 2, censored = 1, model = "ph.ecog"), error = conditionMessage)
    stopifnot(is.integer(lung$ph.ecog), anyNA(lung$ph.ecog), grepl('missing="drop"', refusal))
    """
    (clone / "example.R").write_text("".join(blocks("r")) + check)
    ran = subprocess.run(["Rscript", "example.R"], capture_output=True, text=True, check=False)
    assert ran.returncode == 0 and "95% interval" in ran.stdout, ran.stderr


def test_links_lead_somewhere():
    """`make docs` checks the manual's too, but not the README's."""

    def leads_somewhere(page, file, anchor):
        target = page.parent / file if file else page
        if not (anchor and target.exists()):
            return target.exists()
        headings = re.findall("^#+ (.*)", target.read_text().lower(), re.MULTILINE)
        return anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]

    links = [(page, *link) for page in PAGES for link in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", TEXT[page.name])]
    assert len(TEXT) == len(PAGES) and links and [link for link in links if not leads_somewhere(*link)] == []


def quoted(page, pattern):
    """The numbers in a sentence of the manual."""
    return [float(each.replace(",", "")) for each in re.search(pattern, " ".join(TEXT[page].split())).groups()]


def test_the_quoted_sensitivity_analysis():
    result = cox(fixture("aids_transfusion"), time="incubation", truncation="window", model="under60", a0=0.5)
    numbers = quoted("regression.md", r"`under60` is ([\d.]+) if .*? rises to ([\d.]+) if half")
    assert cells(result, "coefficient") == pytest.approx(numbers, abs=0.005)


def test_what_the_examples_are_said_to_show():
    mgus = curve(fixture("mgus2"), method="km,aalen-johansen", at=240)
    assert cells(mgus, "risk", term="1") < 0.6 * cells(mgus, "risk", method="km")
    melanoma = ate(fixture("melanoma"), treatment="a", covariates="age,logthick", at=[1826, 2922])
    assert said(melanoma, "Overlap is poor") and abs(melanoma.diagnostics["balance"].after[1]) > 0.5


@pytest.mark.slow
def test_the_crossover_tutorial_prints_what_it_shows_and_finds_the_truth(clone):
    runs = [command(*shlex.split(line)[1:]) for line in OF_CROSSOVER]
    assert [each.returncode for each in runs] == [0] * 7
    assert all(any(shown in each.stdout for each in runs) for shown in blocks("text", "crossover.md"))
    truth = 100 * true_values(STUDIES["crossover"]).value
    *risks, lower, upper, difference, late, on_the_grid = quoted(
        "crossover.md",
        r"from (\S+)% to (\S+)%.*? -7.1 points \(95% interval (\S+) to (\S+)\).*? of (\S+) points"
        r".*? For (\d+) patients.*? gives (\S+) points",
    )
    assert [*risks, difference] == pytest.approx(truth[:3], abs=0.05) and lower < difference < upper
    assert f"So {late:.0f} censored" in runs[2].stdout
    assert f"{on_the_grid:+} points" in " ".join(
        command(*shlex.split(OF_CROSSOVER[2])[1:], "--timing", "grid").stdout.split()
    )
    words = shlex.split(OF_CROSSOVER[5])[1:]
    with_lag, without = (
        pd.read_csv(io.StringIO(command(*each, "--format", "csv").stdout)).query(_THE_ANSWER)
        for each in (words, words[:-2])
    )
    assert with_lag.lower.item() < difference / 100 < with_lag.upper.item()
    assert 1.7 < without.std_error.item() / with_lag.std_error.item() < 2
    answer = pd.read_csv("trial.csv").query(_THE_ANSWER)
    assert answer.lower.item() < difference / 100 < answer.upper.item()


@pytest.mark.slow
def test_the_target_trial_examples():
    page, people = "target-trials.md", fixture("therapy_subjects")
    options = THERAPY | {"visits": fixture("therapy_visits"), "at": 12}
    truth = true_values(STUDIES["therapy"]).query("quantity == 'risk' and time == 12").value
    assert quoted(page, r"are ([\d.]+)% if never treated and ([\d.]+)%") == pytest.approx(100 * truth, abs=0.05)
    km, _, tmle = 100 * cells(emulate(people, **options), "risk_difference")
    assert quoted(page, r"difference of (\S+) points, where `km` gives (\S+)\. ") == pytest.approx([tmle, km], abs=0.05)
    late = emulate(people, strategy="late: drug == (lag(drug) == 1 | marker > 0.5)", **options)
    last = late.diagnostics["weights"].iloc[-1]
    assert quoted(page, r"The (\d+) who still .*? size of (\d+)") == [last.at_risk, round(last.effective_size)]
    assert said(late, "rests on about 2 subjects") and said(late, "heavy weights")

    single, several = (emulate(people, eligible="marker > 0", trials=n, **options) for n in (1, 12))
    first, flow = (each.diagnostics["cohort"].set_index("stage")["count"] for each in (single, several))
    numbers = quoted(
        "sequential-trials.md",
        r"Only (\d+) people .*? but (\S+) have .*? make (\S+) person.*? which (\d+) .*? of (\S+) points",
    )
    difference = 100 * cells(several, "risk_difference", method="tmle").item()
    assert numbers == [first["Eligible"], *flow[["Eligible", "Person-trials", "Initiators"]], round(difference, 1)]

    heart, columns = fixture("heart"), {"time": "stop", "status": "event", "at": 180}
    ever = curve(heart.drop_duplicates("id", keep="last"), group="transplant", **columns)
    assert quoted(page, r"(\d+)% of the others had died and (\d+)%") == pytest.approx(
        100 * cells(ever, "risk"), abs=0.5
    )
    design = {"treatment": "transplant", "period": 5, "grace": 13, "covariates": "age,surgery", "time_effect": "linear"}
    risks = 100 * cells(emulate(heart, start="start", **design, **columns), "risk", method="tmle")
    assert quoted(page, r"(\d+)% without a transplant and (\d+)%") == pytest.approx(risks, abs=0.5)


@pytest.mark.slow
def test_the_examples_of_designs(clone):
    def printed(option):
        return command(*shlex.split(next(line for line in COMMANDS if option in line))[1:]).stdout

    shown = blocks("text", "sequential-trials.md")[0]
    assert shown in printed("--observed-before")
    surgery = printed("surgery.csv")
    ipcw = [float(re.search(rf"op = {level} +\S+% +(\S+)% +\S+%\n", surgery)[1]) for level in "01"]
    assert quoted("target-trials.md", r"gives (\S+)% without surgery and (\S+)%") == ipcw


def test_the_quoted_limits():
    rows = re.findall(r"^\|.*\| (\d.*) \|$", TEXT["limits.md"], re.MULTILINE)
    listed = {float(number.replace(",", "")) for row in rows for number in re.findall(r"\d[\d,e]*", row)}
    assert listed == {value for name, value in vars(limits).items() if name.isupper()}


def test_the_differences_from_r():
    lung, mgus = fixture("lung"), curve(fixture("mgus2"), at=120)
    assert (lung.time == 163).any()
    assert cells(curve(lung, from_time=162.5, at=365, **LUNG), "survival") == pytest.approx(R["km_start_time"])
    assert cells(curve(lung, from_time=163, at=365, **LUNG), "survival") > R["km_start_time"][0] + 0.005
    risk, error = cells(mgus, "risk")[0], cells(mgus, "risk", "std_error")[0]

    def limits_of(share):
        return share ** np.exp(np.array([1, -1]) * 1.959964 * error / (-share * np.log(share)))

    assert limits_of(risk) == pytest.approx(R["aj_log_log"])
    assert 1 - limits_of(1 - risk) == pytest.approx([cells(mgus, "risk", end)[0] for end in ("upper", "lower")])
    lung, options = lung.assign(k=1 + (lung.index + 1) % 3), LUNG | {"model": "age + sex", "ties": "breslow"}
    weighted = cells(cox(lung, weights="k", **options), "proportional_hazards")
    assert weighted == pytest.approx(cells(cox(lung.loc[lung.index.repeat(lung.k)], **options), "proportional_hazards"))
    assert weighted[-1] > R["cox_weighted_zph"][-1] + 0.1


def test_the_readmes_speeds_are_the_measured_ones():
    jobs = {"claims-weekly": 60, "labs-million": 60, "estimate-large": 60, "ate-million": 1}  # seconds in the unit
    measured = {
        row[0]: [float(cell.split()[0].replace(",", "")) for cell in (row[2], row[4])]
        for line in TEXT["performance.md"].splitlines()
        if (row := line.strip("| ").split(" | "))[0] in jobs
    }
    gigabytes, *times = quoted("README.md", r"within (\d+) GB of memory" + r".*? in under (\d+)" * len(jobs))
    for (job, unit), claimed in zip(jobs.items(), times, strict=True):
        assert measured[job][0] < unit * claimed and measured[job][1] < gigabytes


def test_the_validation_page_summarises_the_stored_results():
    page = TEXT["validation.md"]
    assert [name for name, table in summaries().items() if f"<!-- {name} -->\n{table}\n<!-- end -->" not in page] == []
    assert warning_scores() in TEXT["warnings.md"]


def is_biased(rows):
    assert len(rows)
    return rows.bias.abs() > np.maximum(3 * rows.bias_error, 0.001)


def test_the_validation_pages_conclusions_follow_from_the_results():
    grid = results("estimate-robustness").query("time == 5")
    one_side_right = grid.models.str.startswith("right/") | (grid.models == "wrong/right/right")
    assert not is_biased(grid[one_side_right & (grid.method == "aipcw")]).any()
    assert not is_biased(grid[(grid.method == "tmle") & grid.models.str.contains("^right/|^wrong/right/")]).any()
    dr = grid[grid.method == "dr"]
    assert is_biased(dr.query("study == 'harsh' and models == 'right/right/right'")).all()
    assert is_biased(dr.query("study == 'trial-30' and models == 'right/right/wrong'")).all()
    defaults = results("estimate-defaults").query("method in ('aipcw', 'tmle') and not study.str.contains('sees more')")
    assert not is_biased(defaults).any() and defaults.coverage.between(0.92, 0.98).all()
    staggered = results("estimate-staggered").set_index("interval")
    assert staggered.intervals["analytic"] == 0 and staggered.coverage["bootstrap"] > 0.92

    dated = results("timing").query("method in ('aipcw', 'tmle')")
    auto, grid = (dated[dated.timing == how].groupby("study") for how in ("auto", "grid"))
    assert (auto.coverage.min()[["crossover", "referral", "bystanders", "inert"]] >= 0.92).all()
    assert (auto.bias.agg(lambda bias: bias.abs().max()).drop("delayed") < 0.006).all()
    assert (grid.coverage.min()[["crossover", "referral", "inert, with grace"]] < 0.85).all()

    large = results("emulate-robustness").query("quantity == 'risk' and method == 'tmle'")
    assert set(large.wrong[large.bias.abs() > 0.006]) == {"both"}
    small = pd.concat(map(results, ("emulate-coverage", "emulate-heavy", "emulate-trials")))
    small = small.query("method == 'tmle' and group != '0'")
    assert not is_biased(small).any() and small.coverage.between(0.93, 0.99).all()

    designs = results("emulate-designs").query("method == 'tmle'")
    short, designs = (designs[designs.study.str.contains("10 days") == wanted] for wanted in (True, False))
    assert not is_biased(short).any() and (short.coverage >= 0.94).sum() == 5 and short.coverage.min() >= 0.92
    fails, washed = (designs.study.str.contains(word) for word in ("triples", "washout"))
    assert (designs.intervals == designs.cohorts).all()
    assert designs.bias[fails & (designs.quantity == "risk")].between(-0.035, -0.015).all()
    assert designs.bias[~fails & (designs.group == "0")].between(-0.0045, -0.0015).all()
    assert designs.coverage[washed & (designs.group != "1")].between(0.895, 0.925).all()

    scores = pd.read_csv(RESULTS / "warnings.csv").groupby("kind").sum()
    right, flawed = scores.loc["right"], scores.loc["flawed"]
    assert right.sound_and_serious <= 0.05 * right.sound
    assert flawed.unsound_and_serious >= 0.95 * (flawed.cohorts - flawed.sound)

    forms = results("model-form")
    adapted = forms[forms.adapted & (forms.study != "Kang and Schafer")]
    assert not is_biased(adapted).any() and (adapted.coverage.round(2) >= 0.92).all()
    plain = forms[~forms.adapted].groupby("study").warned.min()
    assert not forms.warned[forms.study == "straight"].any() and 0.6 < plain["threshold"] < 0.7
    assert (plain[["curved", "product", "a marker's square"]] > 0.95).all()

    measures = results("measures").query("method != 'iptw' or quantity == 'hazard_ratio'")
    biased = measures[is_biased(measures) & ~measures.quantity.isin(("risk_ratio", "sensitivity_difference"))]
    assert set(zip(biased.method, biased.quantity, biased.wrong, strict=True)) == {("iptw", "hazard_ratio", "weights")}
    right = measures[(measures.wrong == "none") & (measures.intervals > 0)]
    assert not is_biased(measures[measures.wrong == "none"]).any()
    assert 0.93 < np.average(right.coverage, weights=right.intervals) < 0.97

    effects = results("ate-robustness").query("quantity == 'risk_difference' and time == 1825")
    assert effects[is_biased(effects)].groupby("method").wrong.agg(set).to_dict() == {
        "aiptw": {"all"},
        "gformula": {"outcome", "all"},
        "iptw": {"treatment", "censoring", "treatment and censoring", "all"},
    }
    states = results("landmark-coverage").query("time == 90")
    assert set(states.method[is_biased(states)]) == {"km"}
    coverage = states.groupby("method").coverage.mean()
    assert coverage["smart"] < coverage["bootstrap"] < 0.95
    truncated = results("cox-truncation").query("quantity == 'coefficient'")
    assert set(truncated.method[is_biased(truncated)]) == {"cox"}


@pytest.mark.browser
def test_the_built_manual_is_searched_from_its_files_and_fetches_nothing(tmp_path):
    site = ROOT / "build" / "manual"
    for word, page in [("stockpile", "reference/study-files.html"), ("truncate_weights", "dr_engine.emulate.html")]:
        results = chromium(
            tmp_path, "--virtual-time-budget=20000", "--dump-dom", f"{site.as_uri()}/search.html?q={word}"
        )
        assert page in results.partition('id="search-results"')[2]
    remote = r'(<script[^>]* src|<link[^>]* href|<img[^>]* src)="(https?:)?//'
    assert [page for page in site.rglob("*.html") if re.search(remote, page.read_text())] == []
