#!/usr/bin/env bash
# The platform tests, on conda-forge's Python for Windows under Wine, with PyPI's Windows wheels.
set -euo pipefail
for needed in wine micromamba; do
    command -v $needed >/dev/null || { echo "This needs $needed on PATH." >&2; exit 1; }
done
here=$PWD/.venv-windows version=3.12
export WINEPREFIX=$here/wine WINEDEBUG=-all WINEDLLOVERRIDES='ucrtbase=n,b' WINEPATH="Z:$here/python/Library/bin"

if [ ! -e "$here/python/python.exe" ]; then
    micromamba create --yes --quiet --prefix "$here/python" --platform win-64 -c conda-forge python=$version
    rm -f "$here/python/DLLs/_wmi.pyd"  # which Wine 8 cannot serve
fi
[ -e "$here/tools/bin/uv" ] || { "${PYTHON:-python3}" -m venv "$here/tools" && "$here/tools/bin/python" -m pip install --quiet uv; }
"$here/tools/bin/uv" pip install --quiet --system-certs --python "$here/tools/bin/python" --python-platform windows --python-version $version \
    --target "$here/python/Lib/site-packages" --reinstall-package dr-engine ".[delta]" pytest openpyxl

# Wine shows this folder as the share \\localhost\C$.
wineboot --init >/dev/null 2>&1
mkdir -p "$WINEPREFIX/dosdevices/unc/localhost"
ln -sfn "$WINEPREFIX/drive_c" "$WINEPREFIX/dosdevices/unc/localhost/c\$"
wine --version
# Python under Wine needs pipes for its standard streams.
: | wine "$here/python/python.exe" -m pytest -m platform -p no:cacheprovider tests/platforms "$@" 2>&1 | cat
