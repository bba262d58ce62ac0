#!/bin/sh
# Install the package with [binary] into a new environment, from a wheel or from this
# repository's git URL, and run the README's example and a demo outside the checkout.
# Usage: check-install.sh PYTHON wheel|git
set -eu
python=$1
checkout=$(pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

if [ "$2" = git ]; then
    source="git+file://localhost$checkout"
else
    "$python" -m build --quiet --outdir "$work/dist" .
    source="file://$(ls "$work"/dist/*.whl)"
fi
"$python" -m venv "$work/venv"
"$work/venv/bin/pip" install -q -c requirements-binary.txt -c requirements-numba.txt -c requirements-plot.txt \
    "vardisc-dolfinx[binary,plot] @ $source"
awk '/^```python/ {on = 1; next} /^```/ && on {exit} on' README.md >"$work/example.py"
cp demos/amplitudes.py "$work"
cd "$work"
env -u PYTHONPATH venv/bin/mpirun -n 2 venv/bin/python -m mpi4py example.py
test -s results/control.pvd
env -u PYTHONPATH venv/bin/python amplitudes.py --sizes 8
