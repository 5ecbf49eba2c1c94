#!/usr/bin/env bash
# The platform tests, on the newest Python for which every library has a wheel. micromamba can fetch any; without it,
# those on PATH are tried.
set -euo pipefail
here=.venv-newest

python_at() {
    rm -rf $here
    if command -v "python$1" >/dev/null && "python$1" -m venv $here 2>/dev/null; then return; fi
    rm -rf $here
    command -v micromamba >/dev/null && micromamba create --yes --quiet --prefix "$PWD/$here" -c conda-forge "python=$1" pip >/dev/null 2>&1
}

for minor in $(seq 17 -1 11); do
    python_at "3.$minor" || continue
    if $here/bin/python -m pip install --quiet --only-binary=:all: ".[delta]" pytest pytest-xdist openpyxl; then
        $here/bin/python --version
        exec $here/bin/python -m pytest -n auto -m platform tests/platforms
    fi
    echo "Python 3.$minor lacks a wheel, so an earlier one is tried." >&2
done
echo "No Python could install the project." >&2
exit 1
