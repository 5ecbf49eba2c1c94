"""python -m validation [PART ...] [--share 0.1]: rerun simulations, and update their results and the manual's page."""

import argparse
import gc
import multiprocessing

from validation import ate, cox, emulate, estimate, landmark, measures, model_form, scoring, timing
from validation.page import RESULTS, update_page
from validation.studies import Runner

PARTS = {
    "timing": timing.traps,
    "estimate-defaults": estimate.defaults,
    "estimate-staggered": estimate.staggered_entry,
    "ate-robustness": ate.robustness,
    "estimate-robustness": estimate.robustness,
    "estimate-coverage": estimate.bootstrap_coverage,
    "ate-coverage": ate.coverage,
    "landmark-coverage": landmark.coverage,
    "landmark-mixed": landmark.heterogeneity,
    "cox-truncation": cox.coverage,
    "emulate-robustness": emulate.robustness,
    "emulate-coverage": emulate.coverage,
    "emulate-heavy": emulate.heavy_weights,
    "emulate-trials": emulate.sequential_trials,
    "emulate-designs": emulate.designs,
    "model-form": model_form.forms,
    "measures": measures.measures,
    "warnings": scoring.scores,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--share", type=float, default=1.0, help="share of the cohorts to run; nothing is then written")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {', '.join(unknown)}")
    with multiprocessing.get_context("spawn").Pool(initializer=gc.set_threshold, initargs=(200_000,)) as pool:
        for name in arguments.parts or PARTS:
            table = PARTS[name](Runner(pool, arguments.share))
            print(f"{name}\n\n{table.to_string(index=False, na_rep='')}\n", flush=True)
            if arguments.share >= 1:
                table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.6g")
    if arguments.share >= 1:
        update_page()


if __name__ == "__main__":
    main()
