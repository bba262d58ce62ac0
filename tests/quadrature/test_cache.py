"""The compiled kernels are cached on disk, wherever the package is installed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import vardisc_dolfinx as vd

pytestmark = pytest.mark.serial
PROGRAM = """
import numpy as np
import vardisc_dolfinx
from vardisc_dolfinx.quadrature import planar, whole
assert not planar._split.signatures and not whole.sort_cells.signatures
assert len(planar.split(np.array([[[-1.0, 0], [1, 0]]]), [(0, 1)]).share) == 2
print(sum(planar._split.stats.cache_hits.values()))
"""


@pytest.fixture
def read_only_install(tmp_path):
    """A copy in which no __pycache__ can be made, not even by root: a file has that name."""
    copy = tmp_path / "site" / "vardisc_dolfinx"
    shutil.copytree(Path(vd.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [copy, *(path for path in copy.iterdir() if path.is_dir())]:
        (folder / "__pycache__").touch()
    return copy.parent


def start(folder, cache, first=""):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(cache)}
    command = [sys.executable, "-c", first + PROGRAM]
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)


def hits(process):
    printed = process.communicate()[0]
    assert process.returncode == 0
    return int(printed)


@pytest.mark.long
def test_several_processes_fill_a_cold_cache_at_once(read_only_install, tmp_path):
    together = [start(read_only_install, tmp_path / "cache") for _ in range(3)]
    assert min([hits(process) for process in together]) == 0
    assert hits(start(read_only_install, tmp_path / "cache")) == 1


def test_it_works_with_no_folder_to_write_to(read_only_install):
    assert hits(start(read_only_install, read_only_install / "vardisc_dolfinx" / "errors.py")) == 0


@pytest.mark.long
def test_it_works_on_a_full_disk_and_with_a_damaged_cache(read_only_install, tmp_path):
    cache = tmp_path / "cache"
    full = "import resource, vardisc_dolfinx; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, -1))"
    assert hits(start(read_only_install, cache, full)) == 0
    assert hits(start(read_only_install, cache)) == 0
    for file in cache.rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:100])
    assert hits(start(read_only_install, cache)) == 0


SOLVES = """
import kept, helpers
from dolfinx import mesh
for kind in ("plain", "boundary", "nedelec", "lavrentiev", "time"):
    kept.problem(kind).solve()
for cell in (mesh.CellType.tetrahedron, mesh.CellType.hexahedron):
    msh = helpers.unit_mesh(3, 2, cell_type=cell)
    helpers.reaction(msh, upper=0.3, sparsity=1e-4, cost_weight=lambda x: 1 + x[0]).solve()
"""
# Rank 0 gets no cell.
ONE_SOLVE = """
from mpi4py import MPI
import helpers, numpy as np
from dolfinx import graph, mesh
def to_last_rank(comm, parts, types, cells):
    count = len(cells[0]) // 2
    return graph.adjacencylist(np.full((count, 1), parts - 1, np.int32))._cpp_object
msh = mesh.create_unit_interval(MPI.COMM_WORLD, 8, partitioner=to_last_rank)
assert MPI.COMM_WORLD.rank or not msh.topology.index_map(1).size_local
vd = helpers.vd
vd.clip(helpers.function(msh, lambda x: x[0]), 0.3, 0.7).integral()
"""


def notices(command, cache):
    """The lines on standard error that tell of compiling."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    options = {"cwd": Path(__file__).parents[1], "capture_output": True, "text": True}
    done = subprocess.run(command, env=environment, timeout=400, **options)
    assert done.returncode == 0, done.stderr
    assert "compiling" not in done.stdout
    return done.stderr.count("compiling the cuts")


@pytest.mark.long
@pytest.mark.timeout(900)
def test_one_rank_tells_of_compiling_and_nothing_is_left_after_precompile(tmp_path):
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    on_two_ranks = [launcher, "-n", "2", sys.executable, "-m", "mpi4py", "-c", ONE_SOLVE]
    assert notices(on_two_ranks, tmp_path) == 1
    assert notices(on_two_ranks, tmp_path) == 0
    assert notices([sys.executable, "-m", "vardisc_dolfinx.precompile"], tmp_path) == 1
    assert notices([sys.executable, "-c", SOLVES], tmp_path) == 0
