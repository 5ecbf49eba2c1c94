"""Analysis files: versioned TOML that lists analyses under the same option names as the functions.

A study file is one that also says how to make a cohort.
"""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from dr_engine.analyses.catalogue import ANALYSES
from dr_engine.callers import KEYS
from dr_engine.cohorts.analysis_defaults import of_the_cohort
from dr_engine.cohorts.options import CohortOptions, FileOptions
from dr_engine.conventions.credentials import is_url
from dr_engine.conventions.errors import DrEngineError, OptionError, listing, suggestion
from dr_engine.conventions.option_fields import flag
from dr_engine.conventions.spelling import speaking
from dr_engine.options import AnalysisOptions
from dr_engine.results import destinations
from dr_engine.sql.execution.connect import path_in
from dr_engine.sql.registry.definition import Study
from dr_engine.sql.registry.section import Section
from dr_engine.sql.registry.study_sections import SECTIONS, Locate, read_study
from dr_engine.sql.sources.opening import files_of
from dr_engine.variants import NOT_INHERITED, Change, Variant, changes

FORMAT_VERSION = 1
_PATHS = ("data", "visits", "predict", "output", "plot", "report", "weights_output", "temp_dir")
_BACKSLASHES = "In double quotes a backslash begins an escape. Write a path in single quotes, as 'C:\\data\\a.csv'."
_VARIABLE = re.compile(r"\$\{(\w+)\}")


@dataclass(frozen=True)
class Job:
    """Without `data`, it analyses the cohort of its `study`. A `variant` differs from its `base` by its `changes`."""

    name: str
    analysis: str
    data: str | None
    options: AnalysisOptions
    study: Study | None = None
    negative_control: bool = False
    base: str = ""
    variant: str = ""
    changes: Sequence[Change] = ()


@dataclass(frozen=True)
class AnalysisFile:
    """A study file also has a `study`, which is made under these `options`. The `document` is the TOML as read."""

    path: Path
    jobs: list[Job]
    study: Study | None
    options: FileOptions
    document: Mapping[str, Any]

    @property
    def main(self) -> Job:
        return _main(self.jobs)

    @property
    def report_places(self) -> dict[str, Path]:
        """Those of --report and --tables."""
        return {name: Path(place) for name in ("report", "tables") if (place := getattr(self.options, name, None))}

    @property
    def is_one_study(self) -> bool:
        """Whether its analyses are read together. Otherwise they are a list of jobs, which stops at a failure."""
        return bool(self.report_places) or any(job.variant or job.negative_control for job in self.jobs)

    @property
    def data(self) -> list[Any]:
        """Every input."""
        studies = filter(None, [self.study, *(job.study for job in self.jobs)])
        of_analyses = (data for job in self.jobs for data in (job.data, *job.options.tables.values()))
        return [*of_analyses, *dict.fromkeys(data for study in studies for data in study.paths)]

    @property
    def input_files(self) -> list[Path]:
        return [self.path, *(each for data in self.data for each in files_of(data))]

    @property
    def output_files(self) -> list[Path]:
        """The analyses' own, resolved."""
        return [each.resolve() for job in self.jobs for each in destinations.files_to_write(job.options).values()]


def read_analysis_file(file: str | os.PathLike[str], given: FileOptions | None = None) -> AnalysisFile:
    """All of it is checked before anything runs, so that a mistake in the last analysis does not waste the first.

    The `given` options go before the file's own.
    """
    path, given = Path(file), given or FileOptions()
    document, locate = _document(path), partial(_located, path.parent)
    sections = {name: document[name] for name in SECTIONS if name in document}
    with _placed(path.name):
        study = read_study(sections, locate) if sections else None
    shared = [each.name for each in fields(FileOptions)]
    overrides = {name: getattr(given, name) for name in shared if given.is_set(name)}
    defaults, entries = _normalised(document.get("defaults", {}), "[defaults]"), document.get("analysis", [])
    if not isinstance(entries, list) or not (entries or isinstance(given, CohortOptions)):
        hint = " To make its cohort alone, use `dr-engine cohort`." if study else ""
        raise OptionError(f"{path.name} lists no analysis. Start each with a line [[analysis]].{hint}")
    if not isinstance(variants := document.get("variant", []), list):
        raise OptionError(f"{path.name}: start each variant with a line [[variant]], in two pairs of brackets.")
    listed = _Jobs(sections, study, defaults, overrides, locate)
    for kind, tables, add in (("analysis", entries, listed.add_analysis), ("variant", variants, listed.add_variant)):
        for number, table in enumerate(tables, 1):
            with _placed(f"{path.name}, {kind} {number}"):
                add(_normalised(table, f"[[{kind}]]"))
    jobs = listed.jobs
    used = {"data", *shared, *(each.name for job in jobs for each in fields(job.options))}
    for key in defaults.keys() - used:
        raise OptionError(f"{path.name}: no analysis takes the default {key!r}.{suggestion(key, used)}")
    read = AnalysisFile(
        path, jobs, study, _cohorts_options(given, defaults, jobs, locate) if study else given, document
    )
    if not isinstance(given, CohortOptions):
        _check_outputs(read)
    return read


@contextmanager
def _placed(place: str) -> Iterator[None]:
    try:
        with speaking(KEYS):
            yield
    except DrEngineError as fault:
        raise type(fault)(f"{place}: {fault}") from None


def _main(jobs: Sequence[Job]) -> Job:
    """The first analysis that is no negative control."""
    return next((job for job in jobs if not (job.negative_control or job.variant)), jobs[0])


def _cohorts_options(given: FileOptions, defaults: dict[str, Any], jobs: list[Job], locate: Locate) -> FileOptions:
    """What is said in making the cohort reaches every result, so it takes the strictest --min-cell of any."""
    from_defaults = {each.name: defaults[each.name] for each in fields(FileOptions) if each.name in defaults}
    if "temp_dir" in from_defaults:
        from_defaults["temp_dir"] = locate(from_defaults["temp_dir"])
    if not isinstance(given, CohortOptions) and (
        cells := [job.options.min_cell for job in jobs if job.data is None and job.options.min_cell]
    ):
        from_defaults["min_cell"] = max(cells)
    with speaking(KEYS):  # alone first, so that a fault in the file is named by its key, and not as the caller's own
        type(given).read(from_defaults)
    return type(given).read(
        from_defaults | {each.name: getattr(given, each.name) for each in fields(given) if given.is_set(each.name)}
    )


def _check_outputs(file: AnalysisFile) -> None:
    inputs, outputs = file.input_files, file.output_files
    for job in file.jobs:
        for data in job.study.paths if job.study else [job.data]:
            with speaking(KEYS):
                destinations.check_files(data, job.options, inputs)
    if repeated := {each for each in outputs if outputs.count(each) > 1}:
        raise OptionError(f"{file.path.name}: two analyses write {listing(repeated)}. Give each its own file.")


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
    known = ("version", "defaults", "analysis", "variant", *SECTIONS)
    for key in document.keys() - known:
        raise OptionError(
            f"{path.name} has the unknown key {key!r}; it takes {listing(known)}.{suggestion(key, known)}"
        )
    return document


def _normalised(table: Any, name: str) -> dict[str, Any]:
    """Keys may be spelled as flags are, with hyphens."""
    if not isinstance(table, dict):
        raise OptionError(f"{name} must be a table of options.")
    with_underscores = {key.replace("-", "_"): value for key, value in table.items()}
    if len(with_underscores) < len(table):
        raise OptionError(f"{name} gives an option twice, with a hyphen and with an underscore. Keep one.")
    return with_underscores


@dataclass
class _Jobs:
    """The analyses and then the variants, as each is read."""

    sections: dict[str, Any]
    study: Study | None
    defaults: dict[str, Any]
    overrides: dict[str, Any]
    locate: Locate
    jobs: list[Job] = field(default_factory=list)
    _entries: dict[str, dict[str, Any]] = field(default_factory=dict)  # of the analyses, by name
    _studies: dict[str, Study] = field(default_factory=dict)  # of the variants, by their sections

    def add_analysis(self, entry: dict[str, Any]) -> None:
        analysis, taken = _command(entry), [job.name for job in self.jobs]
        name = str(entry.pop("name", f"{analysis}-{len(taken) + 1}" if analysis in taken else analysis))
        is_control = Section("[[analysis]]", entry).optional("negative_control", flag, False)
        self._entries[name] = entry = {key: value for key, value in entry.items() if key != "negative_control"}
        job = self._job(name, self._defaults(analysis) | entry, entry, self.study)
        self.jobs.append(replace(job, negative_control=is_control))

    def add_variant(self, table: dict[str, Any]) -> None:
        variant, analyses = Variant.read(table), {job.name: job for job in self.jobs if not job.variant}
        if not analyses:
            raise OptionError("It has no analysis to vary. Add an [[analysis]].")
        for name in variant.analyses or [_main(self.jobs).name]:
            if name not in analyses:
                raise OptionError(
                    f"analysis names {name!r}, which is not among {listing(analyses)}.{suggestion(name, analyses)}"
                )
            self.jobs.append(self._varied(analyses[name], variant))

    def _varied(self, base: Job, variant: Variant) -> Job:
        entry = self._entries[base.name]
        analysis = _command({**entry, **variant.options})
        inherited = {
            key: value for key, value in (self._defaults(analysis) | entry).items() if key not in NOT_INHERITED
        }
        sections, given = variant.applied(self.sections, inherited)
        accepted = {"command", "data", *(each.name for each in fields(ANALYSES[analysis].options))}
        if foreign := [key for key in given if key not in accepted and key not in variant.options]:
            raise OptionError(
                f"`{analysis}` does not take {listing(foreign)}, from {base.name!r}. Add without = {foreign}."
            )
        if (of_cohort := list(changes(self.sections, sections))) and (given.get("data") or not self.study):
            raise OptionError(
                f"It changes [{of_cohort[0].path[0]}], but its analysis has data of its own, and not a study file's "
                "cohort. Change the analysis's options instead."
            )
        study = self.study
        if (key := repr(sections)) != repr(self.sections):
            study = self._studies[key] = self._studies.get(key) or read_study(sections, self.locate)
        explicit = {key: value for key, value in given.items() if key in entry or key in variant.options}
        of_analysis = [each for each in changes(inherited, given) if each.path[0] not in NOT_INHERITED]
        return replace(
            self._job(f"{base.name}: {variant.name}", given, explicit, study),
            negative_control=base.negative_control if variant.negative_control is None else variant.negative_control,
            base=base.name,
            variant=variant.name,
            changes=[*of_cohort, *of_analysis],
        )

    def _defaults(self, analysis: str) -> dict[str, Any]:
        accepted = {"data", *(each.name for each in fields(ANALYSES[analysis].options))}
        return {key: value for key, value in self.defaults.items() if key in accepted}

    def _job(self, name: str, given: dict[str, Any], explicit: dict[str, Any], study: Study | None) -> Job:
        """`given` has the file's defaults, and `explicit` has not."""
        if any(job.name == name for job in self.jobs):
            raise OptionError(f"The name {name!r} is already in use. Give each analysis its own.")
        analysis, given = _command(given), {key: value for key, value in given.items() if key != "command"}
        for key in given.keys() & _PATHS:
            try:
                given[key] = self.locate(given[key])
            except ValueError as fault:
                raise OptionError(f"{key} {fault}.") from None
        data = given.pop("data", None)
        if data is None and study:
            given = of_the_cohort(study, analysis, given, explicit)
        options = ANALYSES[analysis].options.read(given | self.overrides)
        if data is None and not study:
            raise OptionError("It needs data: a path or a database URL.")
        return Job(name, analysis, data, options, study if data is None else None)


def _command(entry: Mapping[str, Any]) -> str:
    analysis = entry.get("command")
    if not isinstance(analysis, str) or analysis not in ANALYSES:
        raise OptionError(f"It needs a command, one of {listing(ANALYSES)}.{suggestion(str(analysis), ANALYSES)}")
    return analysis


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
