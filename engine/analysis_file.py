"""Analysis files: versioned TOML that lists analyses under the same option names as the functions.

A study file is one that also says how to make a cohort.
"""

import os
import re
import tomllib
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from dr_engine.analyses.catalogue import ANALYSES
from dr_engine.cohorts.analyses import of_the_cohort
from dr_engine.cohorts.options import CohortOptions, FileOptions
from dr_engine.conventions.credentials import is_url
from dr_engine.conventions.errors import DrEngineError, OptionError, listing, suggestion
from dr_engine.options import AnalysisOptions
from dr_engine.results import destinations
from dr_engine.sql.execution.connect import path_in
from dr_engine.sql.registry.definition import Study
from dr_engine.sql.registry.sections import SECTIONS, Locate, read_study
from dr_engine.sql.sources.opening import files_of

FORMAT_VERSION = 1
_PATHS = ("data", "visits", "predict", "output", "plot", "report", "weights_output", "temp_dir")
_BACKSLASHES = "In double quotes a backslash begins an escape. Write a path in single quotes, as 'C:\\data\\a.csv'."
_VARIABLE = re.compile(r"\$\{(\w+)\}")


@dataclass(frozen=True)
class Job:
    """Without `data`, it analyses the file's own cohort."""

    name: str
    analysis: str
    data: str | None
    options: AnalysisOptions


@dataclass(frozen=True)
class AnalysisFile:
    """A study file also has a `study`, which is made under these `options`."""

    path: Path
    jobs: list[Job]
    study: Study | None
    options: FileOptions


def read_analysis_file(file: str | os.PathLike[str], given: FileOptions | None = None) -> AnalysisFile:
    """All of it is checked before anything runs, so that a mistake in the last analysis does not waste the first.

    The `given` options go before the file's own.
    """
    path, given = Path(file), given or FileOptions()
    document, locate = _document(path), partial(_located, path.parent)
    try:
        study = read_study(document, locate) if document.keys() & SECTIONS else None
    except DrEngineError as fault:
        raise type(fault)(f"{path.name}: {fault}") from None
    shared = [each.name for each in fields(FileOptions)]
    overrides = {name: getattr(given, name) for name in shared if given.is_set(name)}
    defaults, entries = _normalised(document.get("defaults", {}), "[defaults]"), document.get("analysis", [])
    if not isinstance(entries, list) or not (entries or isinstance(given, CohortOptions)):
        hint = " To make its cohort alone, use `dr-engine cohort`." if study else ""
        raise OptionError(f"{path.name} lists no analysis. Start each with a line [[analysis]].{hint}")
    jobs: list[Job] = []
    used = {"data", *shared}
    for number, entry in enumerate(entries, 1):
        try:
            jobs.append(_job(_normalised(entry, "[[analysis]]"), defaults, overrides, locate, jobs, study))
        except DrEngineError as fault:
            raise type(fault)(f"{path.name}, analysis {number}: {fault}") from None
        used |= {each.name for each in fields(jobs[-1].options)}
    for key in defaults.keys() - used:
        raise OptionError(f"{path.name}: no analysis takes the default {key!r}.{suggestion(key, used)}")
    if not isinstance(given, CohortOptions):
        _check_outputs(path, jobs, study)
    return AnalysisFile(path, jobs, study, _cohorts_options(given, defaults, jobs, locate) if study else given)


def _cohorts_options(given: FileOptions, defaults: dict[str, Any], jobs: list[Job], locate: Locate) -> FileOptions:
    """What is said in making the cohort reaches every result, so it takes the strictest --min-cell of any."""
    own = {each.name: defaults[each.name] for each in fields(FileOptions) if each.name in defaults}
    if "temp_dir" in own:
        own["temp_dir"] = locate(own["temp_dir"])
    if not isinstance(given, CohortOptions) and (
        cells := [job.options.min_cell for job in jobs if job.data is None and job.options.min_cell]
    ):
        own["min_cell"] = max(cells)
    return type(given).read(
        own | {each.name: getattr(given, each.name) for each in fields(given) if given.is_set(each.name)}
    )


def _check_outputs(path: Path, jobs: list[Job], study: Study | None) -> None:
    named = [
        *(data for job in jobs for data in (job.data, *job.options.tables.values())),
        *(study.paths if study else ()),
    ]
    inputs = [path, *(each for data in named for each in files_of(data))]
    for job in jobs:
        for data in study.paths if study and job.data is None else [job.data]:
            destinations.check_files(data, job.options, inputs)
    outputs = [each.resolve() for job in jobs for each in destinations.files_to_write(job.options).values()]
    if repeated := {each for each in outputs if outputs.count(each) > 1}:
        raise OptionError(f"{path.name}: two analyses write {listing(repeated)}. Give each its own file.")


def _document(path: Path) -> dict[str, Any]:
    try:
        text = path.read_text(encoding="utf-8-sig")
        document = tomllib.loads(text)
    except OSError as fault:
        raise OptionError(f"Cannot read {path}: {fault.strerror}. Check the path.") from None
    except UnicodeError as fault:
        raise OptionError(f"{path.name} is not valid UTF-8 TOML: {fault}. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as fault:
        hint = f" {_BACKSLASHES}" if re.search(r'"[^"\n]*\\', text) else ""
        raise OptionError(f"{path.name} is not valid UTF-8 TOML: {fault}.{hint}") from None
    version = document.get("version")
    if type(version) is not int or version != FORMAT_VERSION:
        remedy = "Upgrade dr-engine." if type(version) is int and version > FORMAT_VERSION else "Put that at its top."
        raise OptionError(
            f"{path.name} has version {version!r}, but this release reads version = {FORMAT_VERSION}. {remedy}"
        )
    known = ("version", "defaults", "analysis", *SECTIONS)
    for key in document.keys() - known:
        raise OptionError(
            f"{path.name} has the unknown key {key!r}; it takes {listing(known)}.{suggestion(key, known)}"
        )
    return document


def _normalised(table: Any, name: str) -> dict[str, Any]:
    """Keys may be spelled as flags are, with hyphens."""
    if not isinstance(table, dict):
        raise OptionError(f"{name} must be a table of options.")
    found = {key.replace("-", "_"): value for key, value in table.items()}
    if len(found) < len(table):
        raise OptionError(f"{name} gives an option twice, with a hyphen and with an underscore. Keep one.")
    return found


def _job(
    entry: dict[str, Any],
    defaults: dict[str, Any],
    overrides: dict[str, Any],
    locate: Locate,
    earlier: list[Job],
    study: Study | None,
) -> Job:
    analysis, taken = entry.pop("command", None), [job.name for job in earlier]
    if not isinstance(analysis, str) or analysis not in ANALYSES:
        raise OptionError(f"It needs a command, one of {listing(ANALYSES)}.{suggestion(str(analysis), ANALYSES)}")
    name = str(entry.pop("name", f"{analysis}-{len(taken) + 1}" if analysis in taken else analysis))
    if name in taken:
        raise OptionError(f"The name {name!r} is already in use. Give each analysis its own.")
    accepted = {"data", *(each.name for each in fields(ANALYSES[analysis].options))}
    given = {key: value for key, value in defaults.items() if key in accepted} | entry
    for key in given.keys() & _PATHS:
        try:
            given[key] = locate(given[key])
        except ValueError as fault:
            raise OptionError(f"{key} {fault}.") from None
    data = given.pop("data", None)
    if data is None and study:
        given = of_the_cohort(study, analysis, given, entry)
    options = ANALYSES[analysis].options.read(given | overrides)
    if data is None and not study:
        raise OptionError("It needs data: a path or a database URL.")
    return Job(name, analysis, data, options)


def _located(folder: Path, given: Any) -> str:
    """A path is relative to the file's folder."""
    if not isinstance(given, str):
        raise ValueError("needs a path or URL in quotes")
    value = _from_environment(given)
    if value.startswith("duckdb://"):  # as in DATA, so not from the file's folder
        return path_in(value)
    place = value if is_url(value) else str(folder / os.path.expanduser(value))
    # "C:\temp\new.csv" is valid TOML, with a tab and a line break in it.
    if re.search(r"[\b\t\n\f\r]", value) and not os.path.exists(place):
        raise ValueError(f"has a tab, a line break or the like in it. {_BACKSLASHES.removesuffix('.')}")
    return place


def _from_environment(text: str) -> str:
    """Fill in each ${NAME}. A password is escaped, so that any character in it is safe in the URL."""

    def value(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise OptionError(f"The environment variable {match[1]} is not set. Set it for this job.")
        before, after = text[: match.start()], text[match.end() :]
        is_part = is_url(text) and ("@" in after or "?" in before)
        return quote(os.environ[match[1]], safe="") if is_part else os.environ[match[1]]

    return _VARIABLE.sub(value, text)
