"""The Newton step in the coordinates of the subspace, by PETSc's flexible CG.

With the residuals r and s of the state and the adjoint, the step is δy = r + V c and δp = s + W c,
where c + WᵀD δp = 0. It is exact once V holds the state S D δp. So each product with I + WᵀD W
first adds that state of its search direction to the subspace, which lengthens all coordinates by
one. The preconditioner is the inverse on the directions so far, and leaves a residual in the next
one alone. This is deflated CG on the inactive set, whose own vectors are short.
"""

import numpy as np

from ..arrays import Array
from ..controls.derivative import Derivative
from ..linalg.krylov import Reason, run_cg
from ..parallel import dot
from .iterate import Direction, Iterate
from .newton_cg import TOO_SLOW, Tolerance, succeeded
from .subspace import Subspace

# A subspace that fills up before CG has cut its residual to this share is too small.
_LEAST_REDUCTION = 0.3


class SubspaceSystem:
    """One run of CG, as a `MatrixFreeSystem`. Rank 0 owns PETSc's vectors, and decides.

    Attributes:
        direction: The Newton direction.
    """

    def __init__(
        self,
        iterate: Iterate,
        derivative: Derivative,
        tolerance: Tolerance,
        budget: float,
        subspace: Subspace,
    ) -> None:
        """The arguments are as for a `NewtonSystem`. The `subspace` has room, and uses this D."""
        self._iterate = iterate
        self._derivative = derivative
        self._tolerance = tolerance
        self._budget = budget
        self._subspace = subspace
        self._comm = iterate.model.comm
        self._iterations = 0

    def solve(self, prefix: str) -> bool:
        """Run CG under PETSc's options with this prefix. Return `False` if it has been too slow."""
        subspace, D, residual = self._subspace, self._derivative, self._iterate.residual
        # CG starts from the step for the known part of H.
        load = D(residual.adjoint)
        weights = subspace.newton_weights(-subspace.of_load(load))
        state, adjoint = subspace.added(residual, weights)
        self._first_norm = self._norm = np.sqrt(abs(dot(self._comm, load, adjoint)))
        reason = Reason.CONVERGED_ATOL
        if self._first_norm:
            b = -self._product(weights, D(adjoint))
            self._weights = np.zeros(0)
            reason, _ = run_cg(self, b, self._comm, prefix, flexible=True, taken=1)
            # After an overflow, PETSc stops without a `test` of the newest direction.
            weights = np.pad(self._weights, (0, len(subspace) - len(self._weights)))
            state, adjoint = subspace.added(Direction(state, adjoint), weights)
        energy = abs(dot(self._comm, adjoint, D(adjoint)))
        self.direction = Direction(state, adjoint, energy, self._iterations)
        return succeeded(reason, self._iterations)

    def _product(self, weights: Array, load: Array) -> Array:
        """Add the state S load to the subspace, and return weights + Wᵀ load for PETSc."""
        self._iterations += 1
        self._has_grown = self._subspace.add(self._iterate.model.solve(load))
        product = self._subspace.of_load(load)
        product[: len(weights)] += weights
        return self._for_petsc(product)

    def _for_petsc(self, weights: Array) -> Array:
        """Return this rank's entries of a vector that has a place for each direction to come."""
        whole = np.pad(weights, (0, self._subspace.room - len(weights)))
        return whole if self._comm.rank == 0 else np.zeros(0)

    def _from_petsc(self, x: Array) -> Array:
        return self._comm.bcast(x[: len(self._subspace)].copy())

    def multiply(self, x: Array, result: Array) -> None:
        """Map a search direction d to (I + WᵀD W) d."""
        weights = self._from_petsc(x)
        result[:] = self._product(weights, self._derivative(self._subspace.W.combine(weights)))

    def precondition(self, residual: Array, result: Array) -> None:
        """Map a residual to its correction in the subspace."""
        self._residual = self._from_petsc(residual)
        self._correction = self._subspace.newton_weights(self._residual)
        result[:] = self._for_petsc(self._correction)

    def test(self, x: Array, _iteration: int, _norm: float) -> int:
        """Take x with its correction as the result so far, and return whether CG is to stop."""
        self._weights = self._from_petsc(x) + self._correction
        return self._comm.bcast(self._verdict())

    def _verdict(self) -> int:
        # The residual of the Newton system is W r. Its norms are those of a `NewtonSystem`.
        r, subspace = self._residual, self._subspace
        last, self._norm = self._norm, np.sqrt(abs(r @ subspace.gram @ self._correction))
        reduction = self._norm / self._first_norm
        if reduction <= self._tolerance.reduction or not self._has_grown:
            return Reason.CONVERGED_RTOL
        # The correction gains about as much as the last iteration did.
        bound = self._iterate.control_map.norm_bound(float(r @ subspace.gram @ r))
        if bound * min(self._norm / last, 1.0) <= self._tolerance.absolute:
            return Reason.CONVERGED_ATOL
        if subspace.full:
            return Reason.CONVERGED_ITS if reduction <= _LEAST_REDUCTION else TOO_SLOW
        # The subspace is worth more than its one step, and gets the budget for every two digits.
        budgets = self._iterations / self._budget
        return TOO_SLOW if budgets >= 1 and reduction > 0.01**budgets else Reason.ITERATING
