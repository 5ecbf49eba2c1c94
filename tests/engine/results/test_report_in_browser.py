"""The report in Chromium. `make test-browser` runs these."""

import html
import json
import re

import numpy as np
import pytest
from support import LUNG, chromium, every_analysis

import dr_engine

pytestmark = pytest.mark.browser
ANALYSES = every_analysis()
HOSTILE = [
    "<script>document.title='run'</script>",
    '"><img src=x onerror="document.title=1">',
    "</td></table>{{ 7*7 }}",
    "w" * 300,
]
# The report forbids scripts, so a parent page measures it from outside.
INSPECTOR = """<iframe src="report.html" width="900" onload="
const page = this.contentDocument;
document.body.textContent = JSON.stringify({
  title: page.title,
  scripts: page.scripts.length,
  images: [...page.images].map(image => image.naturalWidth > 0),
  fetched: this.contentWindow.performance.getEntriesByType('resource').length,
  overflow: page.documentElement.scrollWidth > 900,
  clipped: [...page.querySelectorAll('.wide')].some(table => table.scrollWidth > table.clientWidth),
  tops: ['.answer', 'table', 'img', 'h2'].map(name => page.querySelector(name).getBoundingClientRect().top),
  text: page.body.textContent})"></iframe>"""


def inspected(folder):
    (folder / "inspector.html").write_text(INSPECTOR)
    dom = chromium(folder, "--allow-file-access-from-files", "--dump-dom", (folder / "inspector.html").as_uri())
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1]))


@pytest.mark.parametrize("name", ANALYSES)
def test_each_report_shows_its_plots_offline_and_fits_the_page(tmp_path, name):
    analysis, data, options = ANALYSES[name]
    result = getattr(dr_engine, analysis)(data, report=tmp_path / "report.html", **options)
    page = inspected(tmp_path)
    assert page["images"] == [True] * len(result.plots) and not page["fetched"] and not page["overflow"]
    assert f"dr-engine {analysis} " in page["text"] and "Methods" in page["text"]
    assert page["tops"] == sorted(page["tops"]) and page["tops"][0] < 200 and not page["clipped"]


def test_a_report_for_release_has_subgroups_table_one_and_small_counts_hidden(tmp_path, lung):
    options = {"by": "old", "describe": "age,C(ph.ecog)", "min_cell": 10, "labels": "status:2=death,1=men,2=women"}
    data, title = lung.assign(old=lung.age > 62), "Lung cancer, by age"
    dr_engine.curve(data, group="sex", at=365, title=title, report=tmp_path / "report.html", **LUNG | options)
    page = inspected(tmp_path)
    assert (page["title"], page["images"], page["overflow"], page["clipped"]) == (title, [True, True], False, False)
    assert all(text in page["text"] for text in ("women against men", "heterogeneity", "Subjects at baseline", "<10"))


def test_hostile_labels_are_shown_as_text_and_the_report_prints(tmp_path, lung):
    data = lung.assign(**{HOSTILE[0]: np.resize(HOSTILE, len(lung))})
    dr_engine.curve(
        data, group=HOSTILE[0], at=100, title=HOSTILE[1], describe=HOSTILE[0], report=tmp_path / "report.html", **LUNG
    )
    page = inspected(tmp_path)
    assert (page["title"], page["scripts"], page["images"], page["overflow"]) == (HOSTILE[1], 0, [True], False)
    assert all(label in page["text"] for label in HOSTILE)
    chromium(tmp_path, f"--print-to-pdf={tmp_path / 'report.pdf'}", (tmp_path / "report.html").as_uri())
    assert (tmp_path / "report.pdf").read_bytes().count(b"/Type /Page\n") >= 2


def test_a_studys_report_fits_the_page_and_prints(tmp_path):
    dr_engine.simulate("claims", output=tmp_path / "claims", subjects=10_000, format="parquet")
    dr_engine.run(tmp_path / "claims" / "paper.toml", report=tmp_path / "report.html")
    page = inspected(tmp_path)
    assert len(page["images"]) > 5 and all(page["images"]) and page["tops"][0] < 350
    assert (page["scripts"], page["fetched"], page["overflow"], page["clipped"]) == (0, 0, False, False)
    assert all(text in page["text"] for text in ("Target trial", "gap of 60 days", "negative controls", "B01AF01"))
    chromium(tmp_path, f"--print-to-pdf={tmp_path / 'report.pdf'}", (tmp_path / "report.html").as_uri())
    assert 8 < (tmp_path / "report.pdf").read_bytes().count(b"/Type /Page\n") < 30


def test_a_studys_report_with_hostile_names_and_many_measures_fits_the_page(tmp_path, lung):
    lung.assign(kind=np.resize(HOSTILE, len(lung))).to_csv(tmp_path / "lung.csv")
    lines = ['version = 1\n[defaults]\ndata = "lung.csv"\ncause = 2\ncensored = 1']
    lines += [f'[[analysis]]\ncommand = "curve"\ngroup = "kind"\nat = [100]\ntitle = {json.dumps(HOSTILE[1])}']
    lines += ['[[analysis]]\ncommand = "cox"\nmodel = "kind"', '[[analysis]]\ncommand = "curve"']
    lines += [f"[[variant]]\nname = {json.dumps(name)}\nat = [200]" for name in HOSTILE]
    (tmp_path / "job.toml").write_text("\n".join(lines))
    dr_engine.run(tmp_path / "job.toml", report=tmp_path / "report.html")
    page = inspected(tmp_path)
    assert (page["title"], page["scripts"], page["overflow"], all(page["images"])) == (HOSTILE[1], 0, False, True)
    assert all(label in page["text"] for label in HOSTILE)
