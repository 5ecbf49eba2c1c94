"""Survival and causal estimates that stay right when censoring is informative, computed in SQL.

The names in `__all__` are the public interface. Every submodule is private.
"""

import logging
from typing import TYPE_CHECKING, Any

from dr_engine.api import ate, cohort, cox, curve, emulate, estimate, landmark, run, simulate
from dr_engine.conventions.errors import (
    DataError,
    DrEngineError,
    EstimationError,
    FormulaError,
    OptionError,
    ResourceError,
)
from dr_engine.version import __version__

if TYPE_CHECKING:
    from dr_engine.results.result import Result

__all__ = [
    "DataError",
    "DrEngineError",
    "EstimationError",
    "FormulaError",
    "OptionError",
    "ResourceError",
    "Result",
    "__version__",
    "ate",
    "cohort",
    "cox",
    "curve",
    "emulate",
    "estimate",
    "landmark",
    "run",
    "simulate",
]

logging.getLogger("dr_engine").addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    # Result needs pandas, which `dr-engine --help` must not wait for.
    if name == "Result":
        from dr_engine.results.result import Result

        return Result
    raise AttributeError(f"module 'dr_engine' has no attribute {name!r}")
