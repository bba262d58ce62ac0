"""The Newton step (I + H D) δp = p(u) - p, by PETSc's CG on the inactive set.

T = I + H D is self-adjoint in the semi-inner product of D. That matrix is singular, so CG runs
on doubled vectors that never need its inverse. With CG's iterate w and its residual s, the operator
maps [w; D w] to [D T w; T w], and the preconditioner maps [D s; s] to [C s; D C s], with C ≈ T⁻¹.
Each inner product is then twice that of D, and an iteration without C applies D only once.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..controls.derivative import Derivative
from ..errors import Breakdown, ConvergenceError
from ..linalg.krylov import Reason, run_cg
from ..parallel import total
from .iterate import Direction, Iterate
from .precondition.choice import Preconditioner
from .precondition.coarse import CoarsePreconditioner

#: Our reason to stop CG and start again with a better preconditioner.
TOO_SLOW = Reason.DIVERGED_NULL
# In a convex problem these come from rounding, and leave a direction that can be used.
_INDEFINITE = Reason.DIVERGED_INDEFINITE_PC, Reason.DIVERGED_INDEFINITE_MAT
# A residual that has fallen to this share of the first may have a negative square by rounding.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Tolerance:
    """When CG ends. One of these is enough.

    Attributes:
        relative: Its error, as a share of the step.
        absolute: The error bound of the next iterate.
        reduction: In the subspace, in place of `relative`: its residual, as a share of the first.
    """

    relative: float
    absolute: float
    reduction: float = 0.0


class NewtonSystem:
    """One run of CG, as a `MatrixFreeSystem`.

    Attributes:
        direction: The best Newton direction so far.
        negative: A change of the adjoint along which CG has found no positive curvature, and that
            curvature.
        misled: Whether the preconditioner was indefinite. It has no cross term, so it may be that
            where the model is not.
    """

    def __init__(
        self,
        iterate: Iterate,
        derivative: Derivative,
        tolerance: Tolerance,
        budget: float,
        preconditioner: Preconditioner | None,
        solve_limit: float = math.inf,
    ) -> None:
        """Take the system.

        Args:
            iterate: Its residual is the right-hand side.
            derivative: D.
            tolerance: When CG has succeeded.
            budget: The iterations after which a better preconditioner would have paid.
            preconditioner: C; `None` for the identity.
            solve_limit: The count of the model's PDE solves at which CG raises.
        """
        self._iterate = iterate
        self._derivative = derivative
        self._tolerance = tolerance
        self._budget = budget
        self._preconditioner = preconditioner
        self._valid_on_active_set = isinstance(preconditioner, CoarsePreconditioner)
        self._solve_limit = solve_limit
        self.direction = iterate.residual
        self.misled = False
        self.negative: tuple[Array, float] | None = None
        self._norms: list[float] = []  # Those of the preconditioned residuals.
        self._largest_rayleigh_quotient = 1.0

    def solve(self, prefix: str) -> bool:
        """Run CG under PETSc's options with this prefix. Return `False` if it has not finished."""
        model, residual = self._iterate.model, self._iterate.residual.adjoint
        b = np.concatenate([self._derivative(residual), residual])
        reason, _ = run_cg(self, b, model.comm, prefix)
        above_rounding = self._norms[-1] > _ROUNDING * self._norms[0]
        if reason in _INDEFINITE and above_rounding and not model.convex:
            self.misled = self._preconditioner is not None and self.negative is None
            if self.misled:
                return False
            raise ConvergenceError("The problem has negative curvature on the inactive set.")
        return succeeded(reason, self.direction.cg_iterations)

    def multiply(self, x: Array, result: Array) -> None:
        """Map a search direction [d; D d] to [D T d; T d]."""
        model, (d, load), image = self._iterate.model, _halves(x), _halves(result)
        if model.solves > self._solve_limit:
            raise ConvergenceError("The model has taken all its PDE solves.")
        state = model.solve(load)
        np.add(d, model.solve_adjoint(model.hessian(state)), out=image[1])
        image[0] = self._derivative(image[1])
        square, curvature = total(model.comm, [d @ load, (d @ image[0] + load @ image[1]) / 2])
        if curvature > 0:
            quotient = curvature / (square or curvature)
            self._largest_rayleigh_quotient = max(self._largest_rayleigh_quotient, quotient)
            # δy = y(u) - y - S D w follows CG's next update of w, which saves a solve.
            state *= -(self._norms[-1] ** 2) / curvature
            state += self.direction.state
            self._next_state = state
        else:  # PETSc would take a first step with negative curvature, but stops at zero.
            self.negative = (d.copy(), curvature) if curvature < 0 else None
            image[:] = 0.0

    def precondition(self, residual: Array, result: Array) -> None:
        """Map a residual [D s; s] to [C s; D C s]."""
        (load, s), image = _halves(residual), _halves(result)
        if self._preconditioner is None:
            image[0], image[1] = s, load
        else:
            image[0] = self._preconditioner(s, load)
            image[1] = self._derivative(image[0])
        # w means nothing on the active set. w + s is right everywhere, and so is w + C s if C is
        # `valid_on_active_set`.
        self._correction = image if self._valid_on_active_set else (s, load)
        self._own_residual_energy = s @ load

    def test(self, x: Array, iteration: int, doubled_norm: float) -> int:
        """Update the `direction`, and return whether CG is to stop, as one of PETSc's reasons."""
        w, load = _halves(x)
        correction, correction_load = self._correction
        step = w + correction
        energy, residual_energy = total(
            self._iterate.model.comm,
            [step @ load + step @ correction_load, self._own_residual_energy],
        )
        state = self._next_state if iteration else self.direction.state
        self.direction = Direction(state, step, energy, iteration)
        norm = doubled_norm / np.sqrt(2)
        self._norms.append(norm)

        error_squared = norm**2 if self._valid_on_active_set else residual_energy
        wanted_squared = self._tolerance.relative**2 * energy
        if error_squared <= wanted_squared:
            return Reason.CONVERGED_RTOL
        # After w + s, the next residual is H D s: the smooth part of s comes back amplified.
        gain = 1.0 if self._valid_on_active_set else self._largest_rayleigh_quotient
        next_bound = gain * self._iterate.control_map.norm_bound(residual_energy)
        if iteration and next_bound <= self._tolerance.absolute:
            return Reason.CONVERGED_ATOL
        # A better preconditioner would come too late for a step that has two thirds of its digits.
        reduction = min(self._norms) / (self._norms[0] or 1.0)
        nearly_done = wanted_squared >= reduction * error_squared and iteration < 2 * self._budget
        return Reason.ITERATING if iteration < self._budget or nearly_done else TOO_SLOW


def succeeded(reason: int, iterations: int) -> bool:
    """Return whether CG has ended with a direction, and not as `TOO_SLOW`. Raise if it failed."""
    if reason < 0 and reason not in (TOO_SLOW, *_INDEFINITE):
        cure = "raise `alpha`"
        if reason == Reason.DIVERGED_MAX_IT:
            cure += ' or "inactive_ksp_max_it" in `petsc_options`'
        raise Breakdown(
            f"CG on the inactive set failed after {iterations} iterations (PETSc reason {reason})",
            cure,
        )
    return reason != TOO_SLOW


def _halves(array: Array) -> Array:
    """Return a view of a doubled vector, with its halves as rows."""
    return array.reshape(2, len(array) // 2)
