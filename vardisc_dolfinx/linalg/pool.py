"""A bound on the linear solvers that are set up at one time.

MPI has about 2000 communicators, and each factorization by MUMPS holds five. So a solver for each
time step, or for each of many problems, cannot be kept. The one that was used longest ago gives up
its factors, and makes them again when it is next needed. All ranks use their solvers in the same
order, so they all choose the same one.
"""

import weakref
from collections import OrderedDict

from mpi4py import MPI

from petsc4py import PETSc

from ..parallel import total

# The solvers that may hold communicators, on all of a process's groups of ranks together.
MAX_EXTERNAL = 256
# What one group gets even if the others have taken all.
_LEAST = 16
# PETSc's own serial factorizations hold no communicator.
MAX_NATIVE = 8192


class Held:
    """The place in which an owner keeps one of PETSc's solvers, and which a `Pool` may empty."""

    ksp: PETSc.KSP | None = None


class Pool:
    """The solvers of one kind that are set up on one communicator, the least recently used first.

    It keeps no solver alive. One that is gone keeps its place until its turn comes, since the ranks
    collect their garbage at different times.
    """

    def __init__(self, comm: MPI.Comm, native: bool) -> None:
        self._comm, self._native = comm, native
        self._members: OrderedDict[weakref.ref[Held], None] = OrderedDict()

    def admit(self, solver: Held) -> None:
        """Make room for a solver that is about to be set up. This is collective."""
        excess = len(self._members) + 1 - self._capacity()
        for _ in range(excess):
            if (oldest := self._members.popitem(last=False)[0]()) is not None:
                oldest.ksp = None
        if excess > 0:  # In parallel, petsc4py frees a dropped object only here.
            PETSc.garbage_cleanup(self._comm)
        self._members[weakref.ref(solver)] = None

    def touch(self, solver: Held) -> None:
        """Note that a member is being used."""
        self._members.move_to_end(weakref.ref(solver))

    def remove(self, solver: Held) -> None:
        """Free a solver, if it is set up. This is collective."""
        if solver.ksp is not None:
            solver.ksp.destroy()
        solver.ksp = None
        self._members.pop(weakref.ref(solver), None)

    def _capacity(self) -> int:
        if self._native:
            return MAX_NATIVE
        others = [pool for pool in _pools if pool is not self and not pool._native]
        taken = sum(member() is not None for pool in others for member in pool._members)
        return max(MAX_EXTERNAL - int(total(self._comm, taken, MPI.MAX)), _LEAST)


_pools: list[Pool] = []


def pool_for(comm: MPI.Comm, native: bool) -> Pool:
    """Return the pool of a lasting communicator, for PETSc's own factorizations or for all else."""
    for pool in _pools:
        if pool._comm is comm and pool._native == native:
            return pool
    _pools.append(Pool(comm, native))
    return _pools[-1]
