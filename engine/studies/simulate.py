"""The studies by name, and writing one to a folder a bounded number of subjects at a time."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

from dr_engine.conventions.errors import OptionError, ResourceError
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import Reader, choice, path, whole
from dr_engine.results import atomic
from dr_engine.studies import claims
from dr_engine.studies.commands import study_analyses
from dr_engine.studies.dated import Bystanders, Crossover, Inert, Referral
from dr_engine.studies.marker_trials import MarkerTrial, PreventionTrial
from dr_engine.studies.observational import Registry, Truncated, Waitlist
from dr_engine.studies.study import Study, Tables
from dr_engine.studies.therapy import Therapy

# The paper gives no censoring intercepts. These give its stated shares censored; `trial`, about 40%, gives
# the size of its first scenario's biases.
STUDIES: dict[str, Study] = {
    "trial": MarkerTrial((-5.87, -5.87)),
    "trial-30": MarkerTrial((-6.35, -6.60)),
    "trial-20": MarkerTrial((-6.94, -7.19)),
    "trial-10": MarkerTrial((-7.93, -7.84)),
    "harsh": MarkerTrial((-2.5, -2.5), trend=0.0, event=-3.0),
    "harsh-competing": MarkerTrial((-2.5, -2.5), trend=0.0, event=-3.0, competing=-3.0),
    "prevention": PreventionTrial(),
    "registry": Registry(),
    "waitlist": Waitlist(),
    "waitlist-mixed": Waitlist(mixed=True),
    "truncated": Truncated(),
    "therapy": Therapy(),
    "crossover": Crossover(),
    "delayed": Crossover(delay=30),
    "bystanders": Bystanders(),
    "referral": Referral(),
    "inert": Inert(),
    "claims": claims.Claims(),
}
_SUBJECTS_AT_ONCE = 100_000


def true_values(study: Study) -> pd.DataFrame:
    return pd.DataFrame(study.truth(), columns=["quantity", "group", "term", "time", "value"])


def drawn(study: Study, subjects: int, seed: int) -> Iterator[Tables]:
    generator = np.random.default_rng(seed)
    for first in range(0, subjects, _SUBJECTS_AT_ONCE):
        Journal().progress("Simulate", first, subjects)
        yield study.draw(generator, np.arange(first, min(first + _SUBJECTS_AT_ONCE, subjects)) + 1)


def write_tables(study: Study, files: dict[str, Path], subjects: int, seed: int, kind: str) -> None:
    writer = csv.CSVWriter if kind == "csv" else parquet.ParquetWriter
    with ExitStack() as stack:
        writers: dict[str, Any] = {}
        for tables in drawn(study, subjects, seed):
            for name, frame in tables.items():
                table = pa.Table.from_pandas(frame, preserve_index=False)
                if name not in writers:
                    writers[name] = stack.enter_context(writer(str(files[name]), table.schema))
                writers[name].write_table(table)


def write_study(name: str, output: str | os.PathLike[str], subjects: int, seed: int, kind: str) -> pd.DataFrame:
    study, folder = STUDIES[_read("The study", choice(*STUDIES), name)], Path(_read("--output", path, output))
    subjects, seed = (_read("--subjects", whole(1, 10**10), subjects), _read("--seed", whole(0, 2**63 - 1), seed))
    kind = _read("--format", choice("csv", "parquet"), kind)
    tables = list(study.draw(np.random.default_rng(0), np.arange(1)))
    job, created = _analysis_file(name, kind), not folder.exists()
    jobs = {folder / "analysis.toml": job} | (
        {folder / "paper.toml": job + claims.FOR_A_PAPER} if name == "claims" else {}
    )
    files = {table: folder / f"{table}.{kind}" for table in tables} | {"truth": folder / "truth.csv"}
    try:
        # Only our own earlier output may be replaced: a user's subjects.csv must never be.
        ours = [file for file in jobs if file.is_file() and file.read_bytes().startswith(job.splitlines()[0].encode())]
        ours += files.values() if folder / "analysis.toml" in ours else []
        if existing := [file for file in (*files.values(), *jobs) if file.exists() and file not in ours]:
            raise OptionError(f"{existing[0]} exists, and was not written by `simulate`. Choose another --output.")
        folder.mkdir(parents=True, exist_ok=True)
        truth = true_values(study)
        with atomic.drafts_of([*files.values(), *jobs]) as drafts:
            write_tables(study, {table: drafts[files[table]] for table in tables}, subjects, seed, kind)
            truth.to_csv(drafts[files["truth"]], index=False)
            for file, text in jobs.items():
                drafts[file].write_text(text, encoding="utf-8")
    except OSError as fault:
        raise ResourceError(
            f"Cannot write to {folder}: {fault.strerror or fault}. Choose another --output, or free space."
        ) from None
    finally:
        with suppress(OSError):
            if created:
                folder.rmdir()  # only if nothing was written
    return truth


def _read(flag: str, read: Reader, value: Any) -> Any:
    try:
        return read(value)
    except ValueError as fault:
        raise OptionError(f"{flag} {fault}.") from None


def _analysis_file(study: str, kind: str) -> str:
    lines = ["# Written by `dr-engine simulate`. Run it with `dr-engine run`.", "version = 1"]
    if study == "claims":
        return "\n".join([*lines, claims.STUDY.replace("FORMAT", kind)])
    for analysis, options in study_analyses(study, "", kind).items():
        lines += [
            "",
            "[[analysis]]",
            f'command = "{analysis}"',
            *(f"{key} = {json.dumps(value)}" for key, value in options.items()),
        ]
    return "\n".join(lines) + "\n"
