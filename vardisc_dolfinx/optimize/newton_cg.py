"""The Newton step (I + H D) δp = p(u) - p, by PETSc's CG on the inactive set.

T = I + H D is self-adjoint in the semi-inner product of D. So PETSc gets the system D T w = D b,
whose residual is D s, for the residual s of the Newton system. The preconditioner C ≈ T⁻¹ needs s
itself, and D is singular. We therefore keep s beside PETSc's vectors, with the same updates. So too
for D d, where d is the search direction: an iteration without C then applies D only once.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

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


class _Update(NamedTuple):
    """The update w + length · d that PETSc is about to make, with S D d, T d and the new wᵀD w."""

    length: float
    state: Array
    image: Array
    energy: float


class NewtonSystem:
    """One run of CG, as a `MatrixFreeSystem`.

    Attributes:
        direction: The best Newton direction that CG has found.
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
        self._beta = 0.0  # sᵀD C s.
        self._norms: list[float] = []  # Those of the preconditioned residuals.
        self._largest_rayleigh_quotient = 1.0

    def solve(self, prefix: str) -> bool:
        """Run CG under PETSc's options with this prefix. Return `False` if it has not finished."""
        model, residual = self._iterate.model, self._iterate.residual
        self._s, self._state = residual.adjoint.copy(), residual.state.copy()
        self._update: _Update | None = None
        self._energy_of_w, self._energy, self._iterations = 0.0, 0.0, 0
        # PETSc copies the right-hand side at once, and D d then takes its memory.
        self._load = self._derivative(residual.adjoint)
        reason, step = run_cg(self, self._load, model.comm, prefix)
        # w means nothing on the active set. w + s is right everywhere, and so is w + C s if C is
        # `valid_on_active_set`.
        step += self._correction
        self.direction = Direction(self._state, step, self._energy, self._iterations)
        above_rounding = self._norms[-1] > _ROUNDING * self._norms[0]
        if reason in _INDEFINITE and above_rounding and not model.convex:
            self.misled = self._preconditioner is not None and self.negative is None
            if self.misled:
                return False
            raise ConvergenceError("The problem has negative curvature on the inactive set.")
        return succeeded(reason, self.direction.cg_iterations)

    def multiply(self, x: Array, result: Array) -> None:
        """Map a search direction d to D T d."""
        model, load = self._iterate.model, self._load
        if model.solves > self._solve_limit:
            raise ConvergenceError("The model has taken all its PDE solves.")
        state = model.solve(load)
        result[:] = model.hessian(state)
        image = model.solve_adjoint(result)
        image += x
        result[:] = self._derivative(image)
        square, curvature, with_w = total(model.comm, [x @ load, x @ result, self._w @ load])
        if curvature > 0:
            quotient = curvature / (square or curvature)
            self._largest_rayleigh_quotient = max(self._largest_rayleigh_quotient, quotient)
            length = self._beta / curvature
            energy = self._energy_of_w + length * (2 * with_w + length * square)
            self._update = _Update(length, state, image, energy)
        else:  # PETSc would take a first step with negative curvature, but stops at zero.
            self.negative = (x.copy(), curvature) if curvature < 0 else None
            result[:] = 0.0

    def precondition(self, residual: Array, result: Array) -> None:
        """Map a residual D s to C s."""
        self._follow_update()
        self._residual, self._z = residual, result
        if self._preconditioner is None:
            result[:], self._load_of_z = self._s, residual
        else:
            result[:] = self._preconditioner(self._s, residual)
            self._load_of_z = self._derivative(result)
        self._correction = result.copy() if self._valid_on_active_set else self._s

    def _follow_update(self) -> None:
        """Bring s and δy = y(u) - y - S D w to PETSc's present w. The latter saves a solve."""
        if self._update is not None:
            length, state, image, self._energy_of_w = self._update
            for own, change in ((self._state, state), (self._s, image)):
                change *= length
                own -= change
            self._update = None

    def test(self, x: Array, iteration: int, norm: float) -> int:
        """Return whether CG is to stop at this w, as one of PETSc's reasons."""
        residual, correction = self._residual, self._correction
        load = self._load_of_z if self._valid_on_active_set else residual
        beta, residual_energy, more = total(
            self._iterate.model.comm,
            [self._z @ residual, self._s @ residual, 2 * (x @ load) + correction @ load],
        )
        # The next search direction is d = C s + d · beta / (the last beta).
        self._load *= beta / (self._beta or 1.0) if iteration else 0.0
        self._load += self._load_of_z
        self._w, self._beta, self._iterations = x, beta, iteration
        self._energy = energy = self._energy_of_w + more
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
