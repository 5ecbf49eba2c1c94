"""`simulate`: the true values, and the files."""

import pandas as pd
import pytest

import dr_engine
from dr_engine import OptionError
from dr_engine.studies.simulate import STUDIES, true_values
from validation.cohorts import COHORTS


@pytest.mark.parametrize(
    ("study", "published"),
    [
        ("trial", [0.112, 0.191, 0.077, 0.140]),
        ("harsh", [0.507, 0.668, 0.396, 0.571]),
        ("waitlist", [0.9818, 0.9463, 0.6835, 0.2551, 0.7829, 0.5802, 0.1921, 0.0611]),
    ],
)
def test_true_values(study, published):
    """From ten million uncensored subjects for the trials, and Ruth et al.'s table A1."""
    assert true_values(STUDIES[study]).value[: len(published)].tolist() == pytest.approx(published, abs=6e-4)


def test_the_true_risks_of_therapy():
    """From two million subjects simulated separately under each strategy, so with a standard error of about 0.0003."""
    assert true_values(STUDIES["therapy"]).value[:4].tolist() == pytest.approx(
        [0.1781, 0.3144, 0.1099, 0.1868], abs=7e-4
    )
    at_12 = {
        name: true_values(COHORTS[f"therapy-{name}"]).query("quantity == 'risk'").value.tolist()
        for name in ("itt", "grace", "dynamic")
    }
    assert at_12["itt"] == pytest.approx([0.1662, 0.1181], abs=7e-4)
    assert [at_12["grace"][1], at_12["dynamic"][1]] == pytest.approx([0.1171, 0.1321], abs=7e-4)


def test_the_true_risks_of_the_dated_studies():
    """From a separate, day-by-day simulation of each."""
    risks = [true_values(STUDIES[name]).value[0] for name in ("crossover", "bystanders", "referral")]
    assert risks == pytest.approx([0.5842, 0.3693, 0.3639], abs=7e-4)


def test_simulate_is_seeded_and_spares_other_files(tmp_path, monkeypatch):
    monkeypatch.setattr("dr_engine.studies.simulate._SUBJECTS_AT_ONCE", 100)
    for folder, kind in (("a", "csv"), ("b", "parquet"), ("a", "csv")):
        dr_engine.simulate(
            "prevention" if folder == "b" else "trial", output=tmp_path / folder, subjects=250, format=kind
        )
    assert pd.read_parquet(tmp_path / "b" / "subjects.parquet").id.tolist() == list(range(1, 251))
    dr_engine.simulate("trial", output=tmp_path / "c", subjects=250)
    assert (tmp_path / "a" / "visits.csv").read_bytes() == (tmp_path / "c" / "visits.csv").read_bytes()
    (tmp_path / "subjects.csv").write_text("mine")
    with pytest.raises(OptionError, match="not written by `simulate`"):
        dr_engine.simulate("registry", output=tmp_path)
