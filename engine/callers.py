"""How Python and TOML callers spell the options of every command."""

from dataclasses import replace

from dr_engine.analyses.catalogue import ANALYSES
from dr_engine.cohorts.options import CohortOptions, RunOptions
from dr_engine.conventions.spelling import Spelling, Values

_OF_ANALYSES = [analysis.options for analysis in ANALYSES.values()]
_DECLARED = Spelling.of("python", [*_OF_ANALYSES, CohortOptions, RunOptions])

KEYWORDS = replace(_DECLARED, options={**_DECLARED.options, "subjects": Values()})  # that one is of `simulate`
KEYS = Spelling.of("toml", _OF_ANALYSES)
