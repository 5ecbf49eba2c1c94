"""What `curve` hands to the checks."""

from collections.abc import Sequence
from dataclasses import dataclass

from dr_engine.analyses.curve.counts_by_time import Counted
from dr_engine.analyses.curve.curve_summaries import Summariser
from dr_engine.analyses.curve.risk_table import RiskTable
from dr_engine.sql.cohort.cohort import Cohort


@dataclass(frozen=True)
class CurveEvidence:
    """`tables` has each group's."""

    cohort: Cohort
    counted: Counted
    summariser: Summariser
    tables: Sequence[RiskTable]
