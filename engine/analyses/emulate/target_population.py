"""--among, --overlap and --trim in `emulate`. They go by the treatment in each trial's first period."""

from dataclasses import replace
from functools import reduce

import ibis
from ibis import Table

from dr_engine.analyses.emulate.cloning import Emulation, set_up_trial
from dr_engine.analyses.emulate.options import EmulateOptions
from dr_engine.analyses.emulate.protocol import Formulas
from dr_engine.conventions.errors import EstimationError, OptionError
from dr_engine.discrete_time.methods import ICE
from dr_engine.discrete_time.pooled_models import Models, fit_models, specify_models
from dr_engine.discrete_time.trial import Trial
from dr_engine.inference.failures import MethodFailure
from dr_engine.models.pooled.panel import panels_of
from dr_engine.models.pooled.treatment_models import propensities_in_sql
from dr_engine.models.propensity import Population
from dr_engine.results.population_words import population_of
from dr_engine.sql.clones import decisions
from dr_engine.sql.cohort.cohort import Cohort
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import SQL
from dr_engine.sql.formulas.strategies import FREE
from dr_engine.sql.resampling import ESTIMATE
from dr_engine.sql.weights.inverse_probability import first_inverse_chances


def set_up_in_population(executor: Executor, cohort: Cohort, options: EmulateOptions, formulas: Formulas) -> Emulation:
    """Trimming needs the propensities of all who are eligible, so the trial is then set up twice."""
    trimmed = None
    if options.trim:
        with executor.journal.quiet():
            trimmed = _trimmed(executor, set_up_trial(executor, cohort, options, formulas).trial, options, formulas)
    emulation = set_up_trial(executor, cohort, options, formulas, trimmed)
    if options.among is None and not options.overlap:
        return emulation
    trial, treatment = emulation.trial, emulation.protocol.treatment
    first = decisions(executor, trial.units.first_periods)
    if options.among is not None and len(free := first.group[first.bound == FREE]):
        raise OptionError(
            f"--among goes by the first period's treatment, which strategy {trial.units.strategy(free.iloc[0])} leaves "
            "open. Use --overlap or --trim."
        )
    codes = trial.cohort.variable(treatment.key).codes(treatment.levels)
    population = population_of(options, treatment.names, codes, _compared(executor, trial) if options.overlap else [])
    if population and options.among is not None:
        _require_members(executor, trial, population.levels[0], options.among)
    trial = replace(trial, population=population, previous_levels=sorted(set(first.previous)))
    return replace(emulation, trial=trial)


def _compared(executor: Executor, trial: Trial) -> list[int]:
    """The levels that the strategies give; or all, if that is just one."""
    assert trial.units.cloning
    given = sorted(set(decisions(executor, trial.units).bound) - {FREE})
    return given if len(given) > 1 else list(range(len(trial.units.cloning.treatment.levels)))


def _require_members(executor: Executor, trial: Trial, level: int, name: str) -> None:
    rows = trial.units.first_periods.rows()
    having = executor.fetch("Groups with members", rows.filter(rows.received == level).select("group").distinct()).group
    if lacking := sorted(set(trial.groups) - set(having)):
        raise OptionError(
            f"Nobody{trial.units.in_group(lacking[0])} has the level {name!r} when a trial starts, so there is no risk "
            "--among them. Choose another level, or leave that group out with --where."
        )


def _trimmed(executor: Executor, trial: Trial, options: EmulateOptions, formulas: Formulas) -> Table:
    """The subject and offset of each person-trial whose propensity for some level is below --trim."""
    levels, units = _compared(executor, trial), trial.units
    previous = sorted(set(decisions(executor, trial.units.first_periods).previous))
    trial = replace(trial, population=Population(levels), previous_levels=previous)
    specified = specify_models(executor, trial, replace(options, method=(ICE.name,)), formulas.pooled)
    models = Models(units.grid, units.roles, [], [], [], [], propensity=specified.propensity)
    panels = panels_of(executor, units, trial.cohort.bootstrap_strata, models.all, ESTIMATE)
    try:
        fitted = fit_models(executor, units, panels, models, may_step=False)[1]
    except MethodFailure as failure:
        raise EstimationError(f"--trim needs the propensities. {failure}") from None
    against = propensities_in_sql(fitted.fits, models.propensity, levels, trial.groups)
    rows, inverses = first_inverse_chances(executor, units, against)
    rows = rows.filter(reduce(ibis.greatest, inverses) > SQL.constant(1 / (options.trim or 1)))
    return executor.store("Who is trimmed", rows.select("subject", "offset").distinct())
