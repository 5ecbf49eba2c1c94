"""From the sources to a `Cohort`. One row per subject, (start, stop] rows and visits all end up alike."""

from dataclasses import dataclass, replace

from ibis import Table

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.disclosure import min_cell
from dr_engine.conventions.errors import DataError, listing
from dr_engine.conventions.times import later
from dr_engine.sql.cohort import mistakes
from dr_engine.sql.cohort.census import Census, take_census
from dr_engine.sql.cohort.clusters import with_clusters
from dr_engine.sql.cohort.cohort import Cohort, Needs, Shape, Variable
from dr_engine.sql.cohort.covariate_tables import Covariates, place_covariates
from dr_engine.sql.cohort.dropped import dropped_table, remark_on
from dr_engine.sql.cohort.elapsed import ORIGIN_KEYS
from dr_engine.sql.cohort.exit_types import StatusCodes
from dr_engine.sql.cohort.history import carry_forward
from dr_engine.sql.cohort.indicators import as_known, with_indicators, with_indicators_over_time
from dr_engine.sql.cohort.levels import coded, encode
from dr_engine.sql.cohort.measurements import Measurements, foreign_rows, gather_measurements, require_baseline
from dr_engine.sql.cohort.mistakes import status_codes, warn_of_outcome_as_covariate
from dr_engine.sql.cohort.record_checks import check_records
from dr_engine.sql.cohort.records import Records, read_records
from dr_engine.sql.cohort.small_groups import without_small_groups
from dr_engine.sql.cohort.spells import join_rows, spans
from dr_engine.sql.cohort.subgroup_cohorts import with_subgroups
from dr_engine.sql.cohort.table_one_sums import described_columns, encoded, read_baselines
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.sources.opening import Sources


def read_cohort(executor: Executor, sources: Sources, options: DataOptions, needs: Needs) -> Cohort:
    """Unless there are measurements, `spells` is still a query of the source; see `stored`."""
    covariates = place_covariates(sources, needs)
    to_describe = described_columns(sources, options)
    unchecked = read_records(executor, sources.subjects, options, needs, covariates, to_describe.in_subjects)
    records = check_records(executor, options, needs, unchecked)
    mistakes.refuse_dates_as_times(executor, records, options)
    mistakes.warn_of_repeated_subjects(executor, sources.subjects, records, options, needs)
    codes = status_codes(executor, records, options, needs)
    warn_of_outcome_as_covariate(executor.journal, sources.subjects, records, options, needs)

    follow_up = join_rows(executor, records, needs, codes)
    measured = gather_measurements(executor, sources.visits, options, records, follow_up, covariates, needs)
    baselines = read_baselines(executor, sources.visits, options, records, follow_up, to_describe)
    executor.end_reading()
    if measured:
        follow_up = require_baseline(executor, options, records, follow_up, measured, covariates)
    dropped = None
    if follow_up.dropped:
        kept = records.table
        if follow_up.dropped != records.dropped:
            kept = kept.semi_join(follow_up.spells.select("id").view(), "id")
        key = covariates.keys.get(needs.compared or "", "group")
        key = key if key in kept.columns else "group"
        dropped = dropped_table(executor, needs, unchecked, kept, key, by_row=bool(follow_up.dropped.rows))
        executor.journal.say(remark_on(follow_up.dropped, dropped, codes, needs))
    applicable = (measured or records).applicable | (baselines.applicable if baselines else frozenset())
    mistakes.check_idle_options(executor.journal, options, applicable)
    follow_up = without_small_groups(executor, records, follow_up, needs)
    if measured and (follow_up.dropped or follow_up.too_few):  # or their levels would stay in the models
        measured = replace(measured, table=measured.table.semi_join(follow_up.spells.select("id").view(), "id"))
    census = take_census(executor, options, needs, records, follow_up, codes)

    only_counts = needs.shape is Shape.COUNTS and not measured
    rows = (
        records.collapsed
        if only_counts and records.collapsed is not None and not follow_up.too_few
        else follow_up.spells
    )
    rows, subgroups, subgroup_codes = with_subgroups(executor, rows, records)
    subjects = _coded(executor, rows, census, codes, covariates, records)
    indicated = covariates.modelled if options.missing == "indicator" else set()
    subjects = _Subjects(*with_indicators(executor, subjects.spells, subjects.variables, indicated))
    if not only_counts:
        subjects = _numbered(executor, subjects, records.has_id, census.interrupted)
    if measured:
        subjects = _with_history(executor, subjects, measured, covariates, records, needs, census, indicated)
    indicators = [subjects.variables[each.indicator] for each in subjects.variables.values() if each.indicator]
    cohort = Cohort(
        spells=subjects.spells,
        history=subjects.history,
        variables={
            name: replace(subjects.variables[key], is_date=name in needs.dates) for name, key in covariates.keys.items()
        }
        | {each.name: each for each in indicators},
        groups=census.groups,
        group_codes=census.group_codes,
        bootstrap_strata=census.bootstrap_strata,
        exit_types=census.exit_types,
        flow=census.flow,
        delayed=census.delayed,
        interrupted=census.interrupted,
        recurrent=follow_up.recurrent,
        earlier=subjects.earlier,
        exit_visits=as_known(measured.at_exit, subjects.variables) if measured else None,
        spelled_out=records.grouping.spelled_out,
        described=encoded(executor, baselines, to_describe, follow_up.spells) if baselines else None,
        dropped=None if min_cell() else dropped,
        compared=needs.compared,
        subgroups=subgroups,
        subgroup_codes=subgroup_codes,
        has_id=records.has_id,
        uncollapsed=None if "id" in subjects.spells.columns else follow_up.spells,
    )
    return with_clusters(executor, stored(executor, cohort), needs.cluster) if needs.cluster else cohort


def stored(executor: Executor, cohort: Cohort) -> Cohort:
    """For an analysis that reads the spells many times."""
    return cohort if executor.is_stored(cohort.spells) else replace(cohort, spells=_store(executor, cohort.spells))


def _store(executor: Executor, spells: Table, step: str = "Subjects") -> Table:
    return executor.store(step, spells.order_by("subject"))


@dataclass(frozen=True)
class _Subjects:
    """The cohort's tables as they take shape, with their covariates by key."""

    spells: Table
    variables: dict[str, Variable]
    history: Table | None = None
    earlier: Table | None = None


def _coded(
    executor: Executor, rows: Table, census: Census, codes: StatusCodes, covariates: Covariates, records: Records
) -> _Subjects:
    """Groups, exit types and text as numbers."""
    rows = coded(executor, rows, {"group": census.values, "status": codes.values}, "int32").rename(exit_type="status")
    parts_of_group = [key for key in records.names if key.startswith("group") and key != "group"]
    spent = [key for key in (*ORIGIN_KEYS, "closed", *parts_of_group, *covariates.twins) if key in rows.columns]
    return _Subjects(*encode(executor, rows.drop(*spent), covariates.names, records.declared))


def _numbered(executor: Executor, subjects: _Subjects, has_id: bool, interrupted: bool) -> _Subjects:
    """Number the subjects by what they are, never by where their rows happen to be."""
    spells = subjects.spells
    identity = ["id"] if has_id else [key for key in spells.columns if key not in ("id", "group")]
    order = identity if interrupted else ["group", *identity]
    return replace(subjects, spells=executor.numbered(spells, "subject", order, dense=interrupted))


def _with_history(
    executor: Executor,
    subjects: _Subjects,
    measured: Measurements,
    covariates: Covariates,
    records: Records,
    needs: Needs,
    census: Census,
    indicated: set[str],
) -> _Subjects:
    """Carry the measurements forward. A column that never changes is a baseline covariate after all."""
    foreign = foreign_rows(executor, measured.table, covariates)
    table, variables = encode(executor, measured.table, covariates.names, measured.declared)
    spells = _store(executor, subjects.spells.cast({"subject": "int32"}))  # every measurement repeats it
    if indicated:
        by_row = covariates.in_subjects.keys() - records.carried
        table, variables, blanks = with_indicators_over_time(
            executor, table, spans(spells, records), variables, indicated, by_row
        )
        foreign = {key: foreign.get(key, 0) + count for key, count in blanks.items()}
    table = table.drop("of_visits") if "of_visits" in table.columns else table
    names = {key: variable.name for key, variable in variables.items()}
    carried = carry_forward(executor, table, spans(spells, records), names, census, needs.period, foreign)
    history, varying = carried.table, carried.varying
    if varying and not needs.shape.has_history:
        raise DataError(
            f"{listing(repr(names[key]) for key in varying)} changes over time, but `{needs.analysis}` takes "
            "baseline values only. Put each subject's baseline value in a column of its own."
        )
    variables |= {key: replace(variables[key], varying=True) for key in varying}
    if steady := [key for key in names if key not in varying]:
        baseline = history.filter(history.first).select("subject", *steady)
        spells = _store(executor, spells.join(baseline, "subject"), "Subjects, with baseline values")
    history = history.drop(*steady) if varying else None
    if not needs.earlier:
        earlier = None
        executor.drop(*measured.scratch)
    elif needs.late_entry and census.delayed:
        earlier = table.join(spells.select("id", "entry"), "id")
        earlier = earlier.filter(later(earlier.entry, earlier.at)).drop("entry")
    else:
        earlier = table.filter(table.at < 0)
    return _Subjects(spells, subjects.variables | variables, history, earlier)
