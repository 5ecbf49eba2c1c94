"""Running a file: the cohorts that its analyses need, then each analysis in turn, and then any report."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from dr_engine.analysis_file import AnalysisFile, Job
from dr_engine.callers import KEYS
from dr_engine.cohorts.analysis_defaults import THE_VISITS
from dr_engine.cohorts.making import Made, make_cohort, make_cohorts
from dr_engine.computing import Extras
from dr_engine.conventions import shell
from dr_engine.conventions.disclosure import Quoted, noting
from dr_engine.conventions.errors import DrEngineError, OptionError
from dr_engine.conventions.spelling import speaking
from dr_engine.negative_controls import remarks_on
from dr_engine.results import destinations
from dr_engine.results.disclosure.differencing import Ledger
from dr_engine.results.result import Result, with_warning
from dr_engine.run_analysis import Origin, Part, TellSql, analyse
from dr_engine.sql.sources.row_counts import RowCounts
from dr_engine.study_report import report_output
from dr_engine.study_report.finished import Finished, Outcome

_NO_CHANGE = "This variant changes nothing, so it repeats its analysis. Check its keys."


def cohort_of(file: AnalysisFile, tell_sql: TellSql = None) -> Made:
    if not file.study:
        raise OptionError(f"{file.path.name} says nothing of a cohort. A study file has [tables] and [cohort].")
    return make_cohort(file.study, file.options, tell_sql)


class Run:
    """Call `make_cohorts` if it `needs_cohorts`, then `analyse` for each job in `order`, and then `write_report`.

    If the file is one study, a failure takes the place of that analysis's result. Otherwise it is raised.
    """

    def __init__(self, file: AnalysisFile) -> None:
        report_output.check(file)
        self.file, main = file, file.main
        self._controls = [job for job in file.jobs if job.negative_control and job is not main]
        # The main answer waits for its controls, so they come next.
        self.order = sorted(file.jobs, key=lambda job: (job is not main, not job.negative_control))
        self._outcomes: dict[str, Outcome] = {}
        self._handed_out = 0
        self._cohorts: dict[int, Made | DrEngineError] = {}  # by the identity of the study, which jobs share
        self._rows: RowCounts | None = {} if file.report_places else None
        self._ledger, self._quoted = Ledger(), Quoted()

    @property
    def needs_cohorts(self) -> bool:
        return any(job.study for job in self.order)

    def make_cohorts(self, tell_sql: TellSql = None) -> Made | None:
        """Returns the first, which is the main analysis's if that has one."""
        studies = {id(job.study): job.study for job in self.order if job.study}
        with noting(self._quoted):
            made = make_cohorts(list(studies.values()), self.file.options, tell_sql, self._rows)
        self._cohorts = dict(zip(studies, made, strict=True))
        if isinstance(made[0], Made):
            return made[0]
        nothing_can_run = all(isinstance(self._cohorts.get(id(job.study)), DrEngineError) for job in self.order)
        if nothing_can_run or not self.file.is_one_study:
            raise made[0]
        return None

    def analyse(self, job: Job, tell_sql: TellSql = None) -> None:
        try:
            with speaking(KEYS):
                self._outcomes[job.name] = self._result(job, tell_sql)
        except DrEngineError as fault:
            if not self.file.is_one_study:
                raise
            self._outcomes[job.name] = type(fault)(str(fault))  # its traceback would keep the analysis's arrays
        if self._controls and job is self._controls[-1]:
            self._judge_the_main_answer()

    def _result(self, job: Job, tell_sql: TellSql) -> Result:
        data, options, origin = job.data, job.options, None
        if job.study:
            if isinstance(made := self._cohorts[id(job.study)], DrEngineError):
                raise made
            temp_dir = self.file.options.temp_dir if made.is_in_duckdb else None
            data, options = made.subjects, replace(options, memory_limit=None, temp_dir=temp_dir)
            if options.visits is THE_VISITS:
                options = replace(options, visits=made.visits)
            origin = Origin(made.journal, made.attrition, shell.joined(self._command(options.min_cell)))
        if not self.file.is_one_study:
            return analyse(job.analysis, data, options, tell_sql, origin)
        is_main = job is self.file.main
        quoted = replace(self._quoted, counts=set(self._quoted.counts))  # the cohorts', and now its own
        extras = Extras(rows=None if job.study else self._rows, people=[] if options.min_cell else None)
        if is_main and self.file.report_places:
            extras.described = list(job.study.variables.named) if job.study else []
        warning = _NO_CHANGE if job.variant and not job.changes else ""
        part = Part(job.name, extras, self._ledger, quoted.counts, warning, awaits=is_main and bool(self._controls))
        with noting(quoted):
            return analyse(job.analysis, data, options, tell_sql, origin, part)

    def _command(self, min_cell: int | None) -> list[str]:
        return ["dr-engine", "run", str(self.file.path), *(["--min-cell", str(min_cell)] if min_cell else [])]

    def _judge_the_main_answer(self) -> None:
        main = self.file.main
        if not isinstance(result := self._outcomes[main.name], Result):
            return
        for remark in remarks_on({job.name: self._outcomes[job.name] for job in self._controls}):
            result = with_warning(result, remark.text, remark.severity)
        try:
            destinations.write_with_warnings(result, main.options)
            self._outcomes[main.name] = result
        except DrEngineError as fault:
            self._outcomes[main.name] = fault

    def newly_settled(self) -> Iterator[tuple[Job, Outcome]]:
        """In the file's order, those that nothing can change any more, and that have not been handed out."""
        if any(job.name not in self._outcomes for job in self._controls):
            return
        for job in self.file.jobs[self._handed_out :]:
            if job.name not in self._outcomes:
                return
            self._handed_out += 1
            yield job, self._outcomes[job.name]

    @property
    def finished(self) -> Finished:
        made = self._cohorts.get(id(self.file.main.study))
        words = self._command(self.file.main.options.min_cell)
        words += [word for name, place in self.file.report_places.items() for word in (f"--{name}", str(place))]
        outcomes = {job.name: self._outcomes[job.name] for job in self.file.jobs}
        cohort = made if isinstance(made, Made) else None
        return Finished(self.file, outcomes, cohort, self._rows or {}, shell.joined(words), self._quoted.values)

    def write_report(self) -> list[Path]:
        """Returns where it went. There is none unless some analysis has a result."""
        finished = self.finished
        return report_output.write(finished) if self.file.report_places and finished.results else []

    def close(self) -> None:
        for made in self._cohorts.values():
            if isinstance(made, Made):
                made.tables.close()
