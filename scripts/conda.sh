#!/bin/sh
# Test with conda-forge's DOLFINx, whose PETSc has hypre and CHOLMOD: the linear solvers on one rank,
# and the short tests on two. Needs micromamba, or the program in $CONDA. The environment is kept in
# $CONDA_TESTS.
set -eu
prefix=${CONDA_TESTS:-${TMPDIR:-/tmp}/vardisc-conda}
conda=${CONDA:-micromamba}

if [ ! -e "$prefix/.ready" ]; then
    "$conda" create -y -q -p "$prefix" --override-channels -c conda-forge \
        fenics-dolfinx=0.11 mpich python=3.13 c-compiler numba scipy matplotlib-base \
        pytest pytest-timeout pytest-xdist hypothesis pip
    # conda-forge's VTK may want other versions of Boost and TBB than DOLFINx.
    "$prefix/bin/python" -m pip install -q vtk
    touch "$prefix/.ready"
fi
export PATH="$prefix/bin:$PATH"
python -m pytest -n 2 --dist worksteal tests/linalg
mpirun -n 2 python -m mpi4py -m pytest -x -m short
