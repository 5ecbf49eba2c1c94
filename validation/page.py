"""The summary tables of the manual's pages on validation and warnings, from the full results in `results/`."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.pages import markdown, put_table

RESULTS = Path(__file__).parent / "results"
MANUAL = Path(__file__).parent.parent / "docs"
PAGE = MANUAL / "explanation" / "validation.md"
_WRONG = {
    "right/right/right": "none",
    "right/right/wrong": "covariate",
    "right/wrong/right": "event",
    "wrong/right/right": "censoring",
    "wrong/wrong/right": "censoring, event",
}


def results(name: str) -> pd.DataFrame:
    return pd.read_csv(RESULTS / f"{name}.csv", dtype={"group": str})


def _bias(rows: pd.DataFrame, digits: int = 2, scale: float = 100) -> str:
    """The mean over rows from independent groups, in bold past both three Monte Carlo errors and 0.001."""
    if rows.empty:
        return ""
    bias, error = rows.bias.mean(), np.linalg.norm(rows.bias_error) / len(rows)
    text = f"{scale * bias:+.{digits}f}"
    return f"**{text}**" if abs(bias) > max(3 * error, 0.001) else text


def _coverage(rows: pd.DataFrame) -> str:
    covered = (rows.coverage * rows.intervals).sum()
    return f"{covered / rows.intervals.sum():.1%}" if rows.intervals.sum() else ""


def _estimate() -> str:
    methods = ["km", "ipcw", "gformula", "dr", "aipcw", "tmle"]

    def line(study: str, models: str, rows: pd.DataFrame, bootstrapped: pd.DataFrame | None = None) -> list[str]:
        biases = [_bias(rows[rows.method == method]) for method in methods]
        resampled = "" if bootstrapped is None else _coverage(bootstrapped)
        return [study, models, *biases, *(_coverage(rows[rows.method == method]) for method in methods[-2:]), resampled]

    grid, lines = results("estimate-robustness").query("time == 5"), []
    resampled = {("harsh", "none"): results("estimate-coverage").query("quantity == 'risk'")}
    for study in ("trial-30", "harsh", "harsh-competing"):
        for models, wrong in _WRONG.items():
            rows = grid[(grid.study == study) & (grid.models == models)]
            lines.append(line(f"`{study}`", wrong, rows, resampled.get((study, wrong))))
    lines += [
        line(f"visits {study}", "defaults", rows)
        for study, rows in results("estimate-defaults").groupby("study", sort=False)
    ]
    analytic, bootstrapped = (rows for _, rows in results("estimate-staggered").groupby("interval"))
    lines.append(line("staggered entry", "none", analytic, bootstrapped))
    return markdown(["study", "wrong models", *methods, "aipcw coverage", "tmle coverage", "aipcw by bootstrap"], lines)


def _timing() -> str:
    """The control arm's risk in the trials, and in `inert` the difference."""
    methods, lines = ["km", "ipcw", "aipcw", "tmle"], []
    for study, rows in results("timing").groupby("study", sort=False):
        rows = rows[rows.group.fillna("0") == ("1 vs 0" if study.startswith("inert") else "0")]
        auto, grid = ({m: rows[(rows.timing == how) & (rows.method == m)] for m in methods} for how in ("auto", "grid"))
        of_auto = [*(_bias(auto[method]) for method in methods), _coverage(auto["aipcw"]), _coverage(auto["tmle"])]
        lines.append([study, *of_auto, _bias(grid["tmle"]), _coverage(grid["tmle"])])
    return markdown(["study", *methods, "aipcw coverage", "tmle coverage", "tmle on the grid", "its coverage"], lines)


def _ate() -> str:
    methods, wanted = ["gformula", "iptw", "aiptw"], "quantity == 'risk_difference'"
    lines = [
        [
            wrong,
            *(_bias(rows[(rows.method == method) & (rows.time == time)]) for time in (365, 1825) for method in methods),
        ]
        for wrong, rows in results("ate-robustness").query(wanted).groupby("wrong", sort=False)
    ]
    small = results("ate-coverage").query(wanted)
    lines.append(["none: coverage", *(_coverage(small[small.method == method]) for method in methods), "", "", ""])
    return markdown(["wrong models", *(f"{method}, {years} y" for years in (1, 5) for method in methods)], lines)


def _landmark() -> str:
    mixed, lines = results("landmark-mixed"), []
    for (score, day), rows in results("landmark-coverage").query("time >= 30").groupby(["group", "time"]):
        smart, km, ipcw, resampled = (rows[rows.method == method] for method in ("smart", "km", "ipcw", "bootstrap"))
        same = mixed[(mixed.group == score) & (mixed.time == day)]
        against = [_bias(same[same.study == study]) for study in ("waitlist", "waitlist-mixed")]
        sharpness = f"{smart.sd.item() / ipcw.sd.item():.2f}"
        lines.append(
            [score, f"{day:g}", _bias(km), _bias(smart), sharpness, _coverage(smart), _coverage(resampled), *against]
        )
    header = ["score", "day", "km", "smart", "SD, smart / ipcw", "Xie–Liu coverage", "by bootstrap"]
    return markdown([*header, "mixed: common rates", "mixed: these subjects"], lines)


def _cox() -> str:
    lines = []
    for (quantity, time), rows in (
        results("cox-truncation").fillna({"time": 0}).groupby(["quantity", "time"], sort=False)
    ):
        cells = [[_bias(own, 4, 1), _coverage(own)] for own in (rows[rows.method == m] for m in ("cox", "ipw-s"))]
        lines.append(
            [f"{quantity} at {time:g}" if time else quantity, f"{rows.truth.iloc[0]:.4f}", *cells[0], *cells[1]]
        )
    return markdown(["quantity", "truth", "cox", "its coverage", "ipw-s", "its coverage"], lines)


def _emulate_robustness() -> str:
    methods, lines = ["km", "ipcw", "ice", "tmle"], []
    for wrong, rows in results("emulate-robustness").query("quantity == 'risk'").groupby("wrong", sort=False):
        errors = [rows.bias[rows.method == method] for method in methods]
        lines.append([wrong, *(f"{100 * each[each.abs().idxmax()]:+.2f}" for each in errors)])
    return markdown(["wrong models", *methods], lines)


def _emulate_coverage() -> str:
    methods, lines = ["km", "ipcw", "tmle"], []
    parts = pd.concat(map(results, ("emulate-coverage", "emulate-heavy", "emulate-trials")))
    for (study, subjects), rows in parts.groupby(["study", "subjects"], sort=False):
        treated, tmle = rows[rows.group == "1"], rows[rows.method == "tmle"]
        biases = [_bias(treated[treated.method == method]) for method in methods]
        coverages = [_coverage(tmle[tmle.group == group]) for group in ("1", "0", "1 vs 0")]
        withheld = 1 - (tmle.intervals / tmle.cohorts)[tmle.group == "1"].item()
        lines.append([study.removeprefix("therapy-"), f"{subjects:,}", *biases, f"{withheld:.0%}", *coverages])
    header = ["strategy", "subjects", *methods, "no interval", "tmle coverage", "of the reference", "of the difference"]
    return markdown(header, lines)


def _emulate_designs() -> str:
    methods, groups, lines = ["km", "ipcw", "tmle"], ("0", "1", "1 vs 0"), []
    for design, rows in results("emulate-designs").groupby("study", sort=False):
        difference, tmle = rows[rows.group == "1 vs 0"], rows[rows.method == "tmle"]
        biases = [_bias(difference[difference.method == method]) for method in methods]
        biases += [_bias(tmle[tmle.group == group]) for group in groups[:2]]
        coverages = [_coverage(tmle[tmle.group == group]) for group in groups]
        lines.append([design, *biases, *coverages, f"{tmle.warned.iloc[0]:.0%}"])
    header = [*(f"{method}, difference" for method in methods), "tmle, untreated", "tmle, treated"]
    header += ["coverage, untreated", "treated", "difference", "serious warning"]
    return markdown(["design", *header], lines)


def _model_form() -> str:
    lines = []
    for (study, subjects), rows in results("model-form").groupby(["study", "subjects"], sort=False):
        both = (rows[rows.adapted == adapted] for adapted in (False, True))
        cells = [cell for own in both for cell in (_bias(own), _coverage(own), f"{own.warned.item():.0%}")]
        lines.append([study, f"{subjects:,}", str(rows.cohorts.iloc[0]), *cells])
    header = ["bias", "coverage", "warned", "with `--adapt`: bias", "coverage", "warned"]
    return markdown(["the truth", "subjects", "cohorts", *header], lines)


def _measures() -> str:
    """Of the doubly robust method, where that has the measure."""
    table, lines = results("measures").query("method != 'iptw' or quantity == 'hazard_ratio'"), []
    table = table[table.study.str.endswith("everyone") | (table.quantity == "risk_difference")]
    for (study, quantity), rows in table[table.quantity != "risk_ratio"].groupby(["study", "quantity"], sort=False):
        resampled, rows = (rows[rows.interval == how] for how in ("bootstrap", "analytic"))
        by_models = (rows[rows.wrong == wrong] for wrong in ("none", "weights", "outcome"))
        cells = [cell for own in by_models for cell in (_bias(own), _coverage(own))]
        lines.append([study, f"`{quantity}`", f"{100 * rows.truth.iloc[0]:.1f}", *cells, _coverage(resampled)])
    header = ["all right: bias", "coverage", "weights wrong: bias", "coverage", "outcome wrong: bias", "coverage"]
    return markdown(["analysis, population", "measure", "truth", *header, "all right, by bootstrap"], lines)


def warning_scores() -> str:
    def line(name: str, kind: str, bias: str, rows: pd.DataFrame) -> list[str]:
        sound, unsound = rows.sound.sum(), (rows.cohorts - rows.sound).sum()
        warned = [f"{rows.sound_and_serious.sum()} of {sound}", f"{rows.unsound_and_serious.sum()} of {unsound}"]
        return [name, kind, bias, *warned, f"{rows.advice.mean():.1f}"]

    lines = []
    for kind, rows in pd.read_csv(RESULTS / "warnings.csv").groupby("kind", sort=False):
        lines += [line(case, kind, _bias(own, 1), own) for case, own in rows.groupby("case", sort=False)]
        lines.append(line("**all of these**", kind, "", rows))
    header = [
        "case",
        "models and design",
        "bias",
        "sound, with a serious warning",
        "not sound, with one",
        "other warnings a run",
    ]
    return markdown(header, lines)


def summaries() -> dict[str, str]:
    return {
        "estimate": _estimate(),
        "timing": _timing(),
        "emulate-robustness": _emulate_robustness(),
        "emulate-coverage": _emulate_coverage(),
        "emulate-designs": _emulate_designs(),
        "ate": _ate(),
        "model-form": _model_form(),
        "measures": _measures(),
        "landmark": _landmark(),
        "cox": _cox(),
    }


def update_page() -> None:
    for name, table in summaries().items():
        put_table(PAGE, name, table)
    put_table(MANUAL / "reference" / "warnings.md", "warnings", warning_scores())
