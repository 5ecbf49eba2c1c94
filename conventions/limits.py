"""Sizes well above real use. Past them a run is refused at once, before it can exhaust the machine."""

PERIODS = 5_000
DESIGN_COLUMNS = 1_000
LEVELS = 500
STRATA = 1_000_000
STATES = 200
STATUS_CODES = 100
FORMULA_LENGTH = 10_000
FORMULA_NESTING = 20
LAG = 100
REPLICATES = 100_000
DRAWS = 100_000
LANDMARK_CELLS = 1e11
