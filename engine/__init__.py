"""Survival and causal estimates that stay right when censoring is informative, computed in SQL.

The names in `__all__` are the public interface. Every submodule is private.
"""

import logging
from typing import TYPE_CHECKING, Any

from dr_engine.api.analyses import ate, cox, curve, emulate, estimate, landmark
from dr_engine.api.files import cohort, run, simulate
from dr_engine.conventions.errors import (
    DataError,
    DrEngineError,
    EstimationError,
    FormulaError,
    OptionError,
    ResourceError,
)
from dr_engine.version import __version__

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

if TYPE_CHECKING:  # which must not see the function below, or it would let any misspelt name pass
    from dr_engine.results.result import Result
else:

    def __getattr__(name: str) -> Any:
        # Result needs pandas, which `dr-engine --help` must not wait for.
        if name == "Result":
            from dr_engine.results.result import Result

            return Result
        raise AttributeError(f"module 'dr_engine' has no attribute {name!r}")
