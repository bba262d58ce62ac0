"""The Newton step (I + H D) δp = p(u) - p, by PETSc's CG on the inactive set.

T = I + H D is self-adjoint in the semi-inner product of D. That matrix is singular, so CG runs
on doubled vectors that never need its inverse. With CG's iterate w and its residual s, the operator
maps [w; D w] to [D T w; T w], and the preconditioner maps [D s; s] to [C s; D C s], with C ≈ T⁻¹.
Each inner product is then twice that of D, and an iteration without C applies D only once.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..controls.derivative import Derivative
from ..errors import Breakdown, ConvergenceError
from ..linalg.scope import Scope
from ..parallel import total
from .iterate import Direction, Iterate
from .precondition.choice import Preconditioner
from .precondition.coarse import CoarsePreconditioner
from .subspace import Subspace

_Reason = PETSc.KSP.ConvergedReason
# Our reason to stop CG and start again with a better preconditioner.
_TOO_SLOW = _Reason.DIVERGED_NULL
_MAX_ITERATIONS = 10_000
# A residual that has fallen to this share of the first may have a negative square by rounding.
_ROUNDING = 1e-7
# The correction in the subspace lowers the next bound by at least about this factor.
_CORRECTION_GAIN = 8


@dataclass(frozen=True)
class Tolerance:
    """When CG ends. One of these is enough.

    Attributes:
        relative: Its error, as a share of the step.
        absolute: The error bound of the next iterate.
        reduction: With a subspace: its residual, as a share of the first.
    """

    relative: float
    absolute: float
    reduction: float = 0.0


class NewtonSystem:
    """One run of CG, and its callbacks. PETSc calls `mult` and `apply` by those names.

    Attributes:
        direction: The best Newton direction so far.
    """

    def __init__(
        self,
        iterate: Iterate,
        derivative: Derivative,
        tolerance: Tolerance,
        budget: float,
        preconditioner: Preconditioner | None,
        subspace: Subspace | None,
    ) -> None:
        """Take the system.

        Args:
            iterate: Its residual is the right-hand side.
            derivative: D.
            tolerance: When CG has succeeded.
            budget: The iterations after which a better preconditioner would have paid.
            preconditioner: C; `None` for the identity, or for that of the subspace.
            subspace: It keeps the solves, and the caller corrects the result with it.
        """
        self._iterate = iterate
        self._derivative = derivative
        self._tolerance = tolerance
        self._budget = budget
        self._subspace = subspace
        self._preconditioner = preconditioner if subspace is None else subspace.preconditioner()
        self._valid_on_active_set = isinstance(preconditioner, CoarsePreconditioner)
        self.direction = iterate.residual
        self._norms: list[float] = []  # Those of the preconditioned residuals.
        self._failure: BaseException | None = None  # PETSc would make an error code of it.
        self._largest_rayleigh_quotient = 1.0

    def solve(self, prefix: str) -> bool:
        """Run CG under PETSc's options with this prefix. Return `False` if it has been too slow."""
        reason = self._run(prefix)
        if self._failure is not None:
            raise self._failure
        if reason == _TOO_SLOW:
            return False
        self._check(reason)
        return True

    @property
    def _will_be_corrected(self) -> bool:
        """Whether the subspace holds all directions of this run, and so finds the best step."""
        subspace = self._subspace
        return subspace is not None and not subspace.full and self._iterate.has_dual_function

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        """Map a search direction [d; D d] to [D T d; T d]."""
        model = self._iterate.model
        d, load = _halves(x.array_r)
        image = _halves(result.array_w)
        try:
            state = model.solve(load)
            if self._subspace is None:
                np.add(d, model.solve_adjoint(model.hessian(state)), out=image[1])
            else:
                np.add(d, self._subspace.adjoint_of(state), out=image[1])
            image[0] = self._derivative(image[1])
            square, curvature = total(model.comm, [d @ load, (d @ image[0] + load @ image[1]) / 2])
            if curvature > 0:
                if self._will_be_corrected:  # Only the unknown part of H counts then.
                    square = self._norms[-1] ** 2
                quotient = curvature / (square or curvature)
                self._largest_rayleigh_quotient = max(self._largest_rayleigh_quotient, quotient)
                # δy = y(u) - y - S D w follows CG's next update of w, which saves a solve.
                state *= -(self._norms[-1] ** 2) / curvature
                state += self.direction.state
                self._next_state = state
            else:  # PETSc would take a first step with negative curvature, but stops at zero.
                image[:] = 0.0
        except BaseException as error:
            self._failure = error
            image[:] = 0.0

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Map a residual [D s; s] to [C s; D C s]."""
        load, s = _halves(residual.array_r)
        image = _halves(result.array_w)
        if self._preconditioner is None:
            image[0], image[1] = s, load
        else:
            image[0] = self._preconditioner(s, load)
            image[1] = self._derivative(image[0])
        # w means nothing on the active set. w + s is right everywhere, and so is w + C s if C is
        # `valid_on_active_set`.
        self._correction = image if self._valid_on_active_set else (s, load)
        self._own_residual_energy = s @ load

    def test(self, ksp: PETSc.KSP, iteration: int, doubled_norm: float) -> int:
        """Update the `direction`, and return whether CG is to stop, as one of PETSc's reasons."""
        w, load = _halves(ksp.getSolution().array_r)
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
            return _Reason.CONVERGED_RTOL
        if self._will_be_corrected:
            if norm <= self._tolerance.reduction * self._norms[0]:
                return _Reason.CONVERGED_RTOL
            residual_energy = (norm / _CORRECTION_GAIN) ** 2
        # After w + s, the next residual is H D s: the smooth part of s comes back amplified.
        gain = 1.0 if self._valid_on_active_set else self._largest_rayleigh_quotient
        next_bound = gain * self._iterate.control_map.norm_bound(residual_energy)
        if iteration and next_bound <= self._tolerance.absolute:
            return _Reason.CONVERGED_ATOL
        # A better preconditioner would come too late for a step that has two thirds of its digits.
        reduction = min(self._norms) / (self._norms[0] or 1.0)
        nearly_done = wanted_squared >= reduction * error_squared and iteration < 2 * self._budget
        if iteration < self._budget or nearly_done:
            return _Reason.ITERATING
        # The subspace is worth more than its one step, and gets the budget for every two digits.
        if self._subspace is None or reduction > 0.01 ** (iteration / self._budget):
            return _TOO_SLOW
        return _Reason.ITERATING

    def _run(self, prefix: str) -> int:
        """Return the reason for which CG has stopped."""
        comm, residual = self._iterate.model.comm, self._iterate.residual.adjoint
        rhs = np.concatenate([self._derivative(residual), residual])
        with Scope() as scope:
            b = scope.own(
                PETSc.Vec().createWithArray(rhs, size=(len(rhs), PETSc.DECIDE), comm=comm)
            )
            x = scope.own(b.duplicate())
            sizes = b.getSizes(), b.getSizes()
            operator = scope.own(PETSc.Mat().createPython(sizes, self, comm=comm))
            ksp = scope.own(PETSc.KSP().create(comm))
            ksp.setOptionsPrefix(prefix)
            ksp.setOperators(operator)
            ksp.setTolerances(max_it=_MAX_ITERATIONS)
            ksp.setFromOptions()
            # The callbacks rely on these, so no option may change them.
            ksp.setType("cg")
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self)
            ksp.setErrorIfNotConverged(False)
            ksp.setInitialGuessNonzero(False)
            ksp.setConvergenceTest(self.test)
            ksp.solve(b, x)
            return ksp.getConvergedReason()

    def _check(self, reason: int) -> None:
        """Raise unless CG has found a direction that can be used."""
        if reason in (_Reason.DIVERGED_INDEFINITE_PC, _Reason.DIVERGED_INDEFINITE_MAT):
            above_rounding = self._norms[-1] > _ROUNDING * self._norms[0]
            if above_rounding and not self._iterate.model.convex:
                raise ConvergenceError("The problem has negative curvature on the inactive set.")
        elif reason < 0:
            cure = "raise `alpha`"
            if reason == _Reason.DIVERGED_MAX_IT:
                cure += ' or "inactive_ksp_max_it" in `petsc_options`'
            raise Breakdown(
                f"CG on the inactive set failed after {self.direction.cg_iterations} iterations "
                f"(PETSc reason {reason})",
                cure,
            )


def _halves(array: Array) -> Array:
    """Return a view of a doubled vector, with its halves as rows."""
    return array.reshape(2, len(array) // 2)
