import gc
import sys
import time

from mpi4py import MPI

import pytest
import quick_compiler

pytest.register_assert_rewrite("helpers")
quick_compiler.install()


@pytest.fixture(autouse=True)
def collect_together():
    """PETSc's destructors are collective, so all ranks must run them between the same tests.

    What survives is frozen, so that the next collection need not walk the libraries' objects.
    """
    yield
    gc.collect()
    gc.freeze()
    MPI.COMM_WORLD.Barrier()


@pytest.fixture(autouse=True, scope="module")
def thaw():
    """Let the first collection in a file free the frozen objects that have died since."""
    gc.unfreeze()


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def optimized_forms():
    """For a test on large meshes, whose assembly takes longer than its compilation."""
    quick_compiler.set_level("-O2")
    yield
    quick_compiler.set_level("-O0")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test with several cases, `make test` takes the first short one and the first other one.

    Each case compiles forms of its own, so the rest are left to `make test-all`.
    """
    seen = set()
    for item in items:
        if not item.get_closest_marker("long"):
            group = item.path, item.originalname, bool(item.get_closest_marker("short"))
            if group in seen:
                item.add_marker("long")
            seen.add(group)


def pytest_runtest_logreport(report):
    """End a parallel run at its first failure: the other ranks may be waiting for this one."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"\nFAILED {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        time.sleep(1)  # The launcher needs a moment to pass that on.
        MPI.COMM_WORLD.Abort(1)
