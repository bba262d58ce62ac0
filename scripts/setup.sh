#!/bin/sh
# Build the virtual environment $1 on the DOLFINx that $PYTHON imports, else on the binary wheel.
set -eu
venv=$1
python=${PYTHON:-python3}

has_dolfinx() { "$1" -c 'from mpi4py import MPI; import dolfinx' 2>/dev/null; }
is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }
in_venv() { "$1" -c 'import sys; sys.exit(sys.prefix == sys.base_prefix)'; }
prefix() { "$1" -c 'import os, sys; print(os.path.realpath(sys.prefix))'; }

# .python-version asks pyenv for 3.12, which would hide a DOLFINx in the user's own version.
outside=$(cd / && "$python" -c 'import sys; print(sys.executable)' 2>/dev/null) || outside=$python

if [ -x "$venv/bin/python" ] && [ "$(prefix "$outside")" = "$(prefix "$venv/bin/python")" ]; then
    # The environment is the active one: keep what it stands on.
    if [ -x "$venv/bin/mpirun" ] || ! has_dolfinx "$venv/bin/python"; then
        "$venv/bin/python" -m pip install -q -r requirements-binary.txt
    fi
elif has_dolfinx "$outside"; then
    "$outside" -m venv --clear --system-site-packages "$venv"
    if in_venv "$outside"; then
        # --system-site-packages does not reach the packages of another virtual environment.
        packages='import sysconfig; print(sysconfig.get_path("platlib"))'
        echo "import site; site.addsitedir('$("$outside" -c "$packages")')" \
            >"$("$venv/bin/python" -c "$packages")/dolfinx-host.pth"
    fi
elif [ "$(uname -sm)" = "Linux x86_64" ]; then
    for candidate in "$python" python3.12 python3.13 python3.14 ""; do
        [ -n "$candidate" ] || {
            echo "The DOLFINx wheel needs Python 3.12 or later: run 'make setup PYTHON=...'." >&2
            exit 1
        }
        if is_recent "$candidate"; then break; fi
    done
    "$candidate" -m venv "$venv"
    "$venv/bin/python" -m pip install -q -r requirements-binary.txt
else
    echo "No DOLFINx found, and its wheel is for Linux x86-64 only: install fenics-dolfinx 0.11" \
        "with conda, or use the dolfinx/dolfinx Docker image (docs/install.md), and retry." >&2
    exit 1
fi

"$venv/bin/python" -m pip install -q -r requirements-dev.txt
"$venv/bin/python" -m pip install -q --no-deps -e .
"$venv/bin/python" -m vardisc_dolfinx.precompile
