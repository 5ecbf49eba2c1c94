#!/usr/bin/env bash
# The platform tests, with the lowest version of each library that pyproject.toml allows.
set -euo pipefail
here=.venv-oldest
"${PYTHON:-python3}" -m venv --clear $here
$here/bin/python -m pip install --quiet uv
$here/bin/uv pip install --quiet --system-certs --python $here/bin/python --resolution lowest-direct --refresh-package dr-engine ".[delta]"
$here/bin/python -m pip install --quiet pytest pytest-xdist openpyxl
$here/bin/python -m pip list 2>/dev/null | grep -iE '^(duckdb|numpy|pandas|pyarrow) '
$here/bin/python -m pytest -n auto -m platform -W default tests/platforms
