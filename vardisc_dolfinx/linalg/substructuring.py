"""An exact solver for a few ranks, each of which keeps PETSc's own Cholesky factor of its part.

A solve with such a factor takes a third of the time that MUMPS needs, but PETSc has it for one rank
only. So the unknowns are split into each rank's *interior* and a small *interface* Γ between them.
A rank factors the rows and columns of its interior and of its share of Γ, which comes last:

    L Lᵀ, where the last diagonal block of L is L_Γ.

Forward substitution leaves a vector z on that share, and L_Γ z is the rank's term in the right-hand
side of the Schur complement S = C Cᵀ on Γ. With W = C⁻¹L_Γ and c = Σ W z over the ranks, backward
substitution goes on from Wᵀc. That sum is the only communication.
"""

import numpy as np
from petsc4py import PETSc

from ..arrays import Array, Indices
from ..parallel import anywhere, collectively, total
from .scope import Scope

# Every rank factors the dense matrix S, so the interface may have at most so many unknowns.
_LARGEST_INTERFACE = 2000


class Substructuring:
    """The context of a Python PC that solves with a symmetric positive definite matrix.

    For any other matrix, or for too large an interface, PETSc's solves report a failure.
    """

    def __init__(self) -> None:
        self._scope = Scope()

    def setUp(self, pc: PETSc.PC) -> None:
        """Factor this rank's part and the Schur complement."""
        self._comm = pc.comm.tompi4py()
        with Scope(pc) as scope:  # An error's traceback would keep this handle on some ranks.
            matrix = scope.own(pc.getOperators()[1])
            try:
                self._factor(matrix)
            except (PETSc.Error, np.linalg.LinAlgError):
                pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_OTHER)

    def _factor(self, matrix: PETSc.Mat) -> None:
        comm = self._comm
        first, stop = matrix.getOwnershipRange()
        interior, own, ghosts = _split(matrix)
        if total(comm, len(own)) > _LARGEST_INTERFACE:
            raise np.linalg.LinAlgError("The interface is too large.")
        interface, share = np.concatenate(comm.allgather(own)), np.concatenate([own, ghosts])
        places = np.searchsorted(interface, share)
        schur = np.zeros((len(interface), len(interface)))
        schur[places[: len(own)]] = _dense(matrix, own, interface)
        schur[np.ix_(places, places)] -= _dense(matrix, share, share)

        with Scope() as scope:
            order = np.concatenate([_nested_dissection(matrix, interior), share])
            part = scope.own(_part(matrix, order, order))
            with collectively(comm):
                last_block = self._factor_part(part, len(share))
        schur[np.ix_(places, places)] += last_block @ last_block.T
        embedded = np.zeros((len(interface), len(share)))
        embedded[places] = last_block
        schur = total(comm, schur)
        with collectively(comm):
            self._W = np.linalg.solve(np.linalg.cholesky(schur), embedded)
        self._owned_rows = order[: stop - first] - first
        self._place_of_row = np.argsort(self._owned_rows)
        if anywhere(comm, not np.isfinite(self._W).all()):
            raise np.linalg.LinAlgError("The matrix is singular.")

    def _factor_part(self, part: PETSc.Mat, share: int) -> Array:
        """Factor a rank's matrix in its own order, and return L_Γ, which has `share` rows."""
        size = part.size[0]
        self._b, self._z = (self._scope.own(vector) for vector in part.createVecs())
        self._factors = None
        if not size:
            return np.zeros((0, 0))
        with Scope() as scope:
            part.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            pc = scope.own(PETSc.PC().create(PETSc.COMM_SELF))
            pc.setType("cholesky")
            pc.setFactorSolverType("petsc")
            pc.setFactorOrdering("natural")
            pc.setOperators(part)
            pc.setUp()
            if pc.getFailedReason():
                raise np.linalg.LinAlgError("The matrix is singular.")
            self._factors = self._scope.own(pc.getFactorMatrix())
        self._factors.solveForward(self._b, self._z)  # This raises for a negative pivot.
        inverse = np.empty((share, share))
        for k in range(share):  # PETSc does not show its factors.
            self._b.zeroEntries()
            self._b.array_w[size - share + k] = 1.0
            self._factors.solveForward(self._b, self._z)
            inverse[:, k] = self._z.array_r[size - share :]
        return np.linalg.inv(inverse)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x to A⁻¹b; or to infinity if the set-up has failed."""
        if pc.getFailedReason():
            x.set(np.inf)
            return
        owned, entries = len(self._owned_rows), self._b.array
        b.array_r.take(self._owned_rows, out=entries[:owned], mode="clip")
        entries[owned:] = 0.0
        if self._factors is not None:
            self._factors.solveForward(self._b, self._z)
        on_interface = self._z.array[len(entries) - self._W.shape[1] :]
        on_interface[:] = total(self._comm, self._W @ on_interface) @ self._W
        if self._factors is not None:
            self._factors.solveBackward(self._z, self._b)
        entries.take(self._place_of_row, out=x.array_w, mode="clip")

    def destroy(self, _: PETSc.PC) -> None:
        """Free the factors."""
        self._scope.destroy()


def _split(matrix: PETSc.Mat) -> tuple[Indices, Indices, Indices]:
    """Return the sorted global rows of the interior, and the owned and ghost ones of Γ beside it.

    A row is in Γ if it has an entry in a column of a lower rank.
    """
    first, stop = matrix.getOwnershipRange()
    starts, columns, _ = matrix.getValuesCSR()
    rows = np.repeat(np.arange(stop - first), np.diff(starts))
    in_interface = np.zeros(stop - first, bool)
    in_interface[rows[columns < first]] = True
    ghosts = np.unique(columns[~in_interface[rows] & (columns >= stop)])
    return first + np.flatnonzero(~in_interface), first + np.flatnonzero(in_interface), ghosts


def _nested_dissection(matrix: PETSc.Mat, rows: Indices) -> Indices:
    """Return some rows in an order that keeps the factor of their block sparse."""
    with Scope() as scope:
        block = scope.own(_part(matrix, rows, rows))
        if not len(rows):
            return rows
        order, _ = (scope.own(each) for each in block.getOrdering("nd"))
        return rows[order.indices]


def _part(matrix: PETSc.Mat, rows: Indices, columns: Indices) -> PETSc.Mat:
    """Return a new serial matrix with these global rows and columns. This is collective."""
    with Scope() as scope:
        index_sets = [
            scope.own(PETSc.IS().createGeneral(each.astype(PETSc.IntType), PETSc.COMM_SELF))
            for each in (rows, columns)
        ]
        return matrix.createSubMatrices(*index_sets)[0]


def _dense(matrix: PETSc.Mat, rows: Indices, columns: Indices) -> Array:
    """Return the same `_part` as an array."""
    with Scope() as scope:
        starts, places, values = scope.own(_part(matrix, rows, columns)).getValuesCSR()
    array = np.zeros((len(rows), len(columns)))
    array[np.repeat(np.arange(len(rows)), np.diff(starts)), places] = values
    return array
