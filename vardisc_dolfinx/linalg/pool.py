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
from .scope import Scope

# The solvers that may hold communicators, on all of a process's groups of ranks together.
MAX_EXTERNAL = 256
# What one group gets even if the others have taken all.
_LEAST = 16
# The serial factorizations of PETSc itself and of CHOLMOD hold no communicator.
MAX_NATIVE = 8192


class Slot:
    """The place in which an owner keeps a KSP. If it belongs to a `Pool`, that may empty it.

    Attributes:
        ksp: The solver, or `None` if it is not set up. Nobody else may keep a reference to it.
    """

    def __init__(self, pool: "Pool | None") -> None:
        self.ksp: PETSc.KSP | None = None
        self._pool = pool

    def create(self, comm: MPI.Comm) -> PETSc.KSP:
        """Fill the empty slot with a new KSP, and return that. This is collective."""
        if self._pool is not None:
            self._pool.admit(self)
        self.ksp = PETSc.KSP().create(comm)
        return self.ksp

    def touch(self) -> None:
        """Note that the KSP is being used."""
        if self._pool is not None:
            self._pool.touch(self)

    def destroy(self) -> None:
        """Free the KSP, if there is one. The slot can be filled again. This is collective."""
        with Scope(self.ksp):
            self.ksp = None
        if self._pool is not None:
            self._pool.remove(self)


class Pool:
    """The filled slots of one kind on one communicator, the least recently used first.

    It keeps no solver alive. One that is gone keeps its place until its turn comes, since the ranks
    collect their garbage at different times.

    Attributes:
        comm: The lasting communicator of the solvers.
        native: Whether they are serial factorizations, which hold no communicator.
    """

    def __init__(self, comm: MPI.Comm, native: bool) -> None:
        self.comm = comm
        self.native = native
        self._members: OrderedDict[weakref.ref[Slot], None] = OrderedDict()

    def admit(self, slot: Slot) -> None:
        """Add a slot that is about to be filled, and empty others to make room. Collective."""
        excess = len(self._members) + 1 - self._capacity()
        for _ in range(excess):
            reference, _ = self._members.popitem(last=False)
            oldest = reference()
            if oldest is not None:
                # Another rank may have collected this slot, so a collective destroy could hang.
                oldest.ksp = None
        if excess > 0:  # In parallel, petsc4py frees a dropped object only here.
            PETSc.garbage_cleanup(self.comm)
        self._members[weakref.ref(slot)] = None

    def touch(self, slot: Slot) -> None:
        """Make a member the most recently used one."""
        self._members.move_to_end(weakref.ref(slot))

    def remove(self, slot: Slot) -> None:
        """Forget a slot, if it is a member."""
        self._members.pop(weakref.ref(slot), None)

    def _capacity(self) -> int:
        """Return how many members there may be now. The number is the same on all ranks."""
        if self.native:
            return MAX_NATIVE
        others = [pool for pool in _pools if pool is not self and not pool.native]
        taken = sum(member() is not None for pool in others for member in pool._members)
        return max(MAX_EXTERNAL - int(total(self.comm, taken, MPI.MAX)), _LEAST)


_pools: list[Pool] = []


def pool_for(comm: MPI.Comm, native: bool) -> Pool:
    """Return the pool for the `native` factorizations, or the one for all other solvers.

    Pools are found by the identity of `comm`, so it must come from `lasting_comm`.
    """
    for pool in _pools:
        if pool.comm is comm and pool.native == native:
            return pool
    _pools.append(Pool(comm, native))
    return _pools[-1]
