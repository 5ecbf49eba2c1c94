"""python -m validation [PART ...] [--share 0.1]: rerun simulations, and put their tables in docs/validation.md."""

import argparse
import gc
import multiprocessing
from functools import partial
from pathlib import Path

from benchmarks.pages import put_table
from validation import dependent_censoring, landmarks, treatment_effects, truncation
from validation.studies import Runner

PAGE = Path(__file__).parent.parent / "docs" / "validation.md"
SCENARIOS = ("trial-30", "trial-20", "trial-10", "harsh", "harsh-competing")
PARTS = {
    **{study: partial(dependent_censoring.robustness, study) for study in SCENARIOS},
    "estimate-coverage": dependent_censoring.bootstrap_coverage,
    "ate-robustness": treatment_effects.robustness,
    "ate-coverage": treatment_effects.coverage,
    "landmark-coverage": landmarks.coverage,
    "landmark-mixed": landmarks.heterogeneity,
    "truncation": truncation.coverage,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--share", type=float, default=1.0, help="share of the cohorts to run; the page is then kept")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {', '.join(unknown)}")
    with multiprocessing.get_context("spawn").Pool(initializer=gc.set_threshold, initargs=(200_000,)) as pool:
        for name in arguments.parts or PARTS:
            table = PARTS[name](Runner(pool, arguments.share))
            print(f"{name}\n\n{table}\n", flush=True)
            if arguments.share >= 1:
                put_table(PAGE, name, table)


if __name__ == "__main__":
    main()
