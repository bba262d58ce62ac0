"""The Newton step (I + H D) δp = p(u) - p, by PETSc's CG on the inactive set.

T = I + H D is self-adjoint in the semi-inner product of D. That matrix is singular, so CG runs
on doubled vectors that never need its inverse. With CG's iterate w and its residual s, the operator
maps [w; D w] to [D T w; T w], and the preconditioner maps [D s; s] to [C s; D C s], with C ≈ T⁻¹.
Each inner product is then twice that of D, and an iteration without C applies D only once.
"""

from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..controls.derivative import Derivative
from ..errors import Breakdown, ConvergenceError
from ..linalg.scope import Scope
from ..parallel import total
from .iterate import Direction, Iterate
from .precondition.choice import PreconditionerChoice

_Reason = PETSc.KSP.ConvergedReason
# Our reason to stop CG and start again with a better preconditioner.
_TOO_SLOW = _Reason.DIVERGED_NULL
_MAX_ITERATIONS = 10_000
# A residual that has fallen to this share of the first may have a negative square by rounding.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Tolerance:
    """CG ends at an error of `relative` times the step, or at an error bound of `absolute`."""

    relative: float
    absolute: float


def cg_direction(
    iterate: Iterate,
    derivative: Derivative,
    tolerance: Tolerance,
    choice: PreconditionerChoice,
    prefix: str,
) -> Direction:
    """Return the Newton direction. `prefix` is that of the CG's PETSc options."""
    iterations = 0
    while True:
        system = _NewtonSystem(iterate, derivative, tolerance, choice)
        with Scope(system.preconditioner):
            reason = _run_cg(system, prefix)
        iterations += system.direction.cg_iterations
        if system.failure is not None:
            raise system.failure
        if reason != _TOO_SLOW:
            break
        choice.advance()
    _check(system, reason)
    if system.direction.cg_iterations > system.iteration_budget:
        choice.advance()  # For the next step.
    return replace(system.direction, cg_iterations=iterations)


class _NewtonSystem:
    """The callbacks of CG. PETSc calls `mult` and `apply` by those names.

    Attributes:
        direction: The best Newton direction so far.
        norms: The norm of each preconditioned residual so far.
        iteration_budget: The iterations after which a better preconditioner would have paid.
        failure: An exception of `mult`, which would reach the caller as a bare error code.
    """

    def __init__(
        self,
        iterate: Iterate,
        derivative: Derivative,
        tolerance: Tolerance,
        choice: PreconditionerChoice,
    ) -> None:
        self.iterate = iterate
        self.derivative = derivative
        self._tolerance = tolerance
        self.preconditioner = choice.new_preconditioner(derivative)
        self.iteration_budget = choice.iteration_budget(derivative)
        self._valid_on_active_set = (
            self.preconditioner is not None and self.preconditioner.valid_on_active_set
        )
        self.direction = iterate.residual
        self.norms: list[float] = []
        self.failure: BaseException | None = None
        self._largest_rayleigh_quotient = 1.0

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        """Map a search direction [d; D d] to [D T d; T d]."""
        model = self.iterate.model
        d, load = _halves(x.array_r)
        image = _halves(result.array_w)
        try:
            state = model.solve(load)
            np.add(d, model.solve_adjoint(model.hessian(state)), out=image[1])
            image[0] = self.derivative(image[1])
            square, curvature = total(model.comm, [d @ load, (d @ image[0] + load @ image[1]) / 2])
            if curvature > 0:
                quotient = curvature / (square or curvature)
                self._largest_rayleigh_quotient = max(self._largest_rayleigh_quotient, quotient)
                # δy = y(u) - y - S D w follows CG's next update of w, which saves a solve.
                state *= -(self.norms[-1] ** 2) / curvature
                state += self.direction.state
                self._next_state = state
            else:  # PETSc would take a first step with negative curvature, but stops at zero.
                image[:] = 0.0
        except BaseException as error:
            self.failure = error
            image[:] = 0.0

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Map a residual [D s; s] to [C s; D C s]."""
        load, s = _halves(residual.array_r)
        image = _halves(result.array_w)
        if self.preconditioner is None:
            image[0], image[1] = s, load
        else:
            image[0] = self.preconditioner(s)
            image[1] = self.derivative(image[0])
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
            self.iterate.model.comm,
            [step @ load + step @ correction_load, self._own_residual_energy],
        )
        state = self._next_state if iteration else self.direction.state
        self.direction = Direction(state, step, energy, iteration)
        norm = doubled_norm / np.sqrt(2)
        self.norms.append(norm)

        error_squared = norm**2 if self._valid_on_active_set else residual_energy
        wanted_squared = self._tolerance.relative**2 * energy
        if error_squared <= wanted_squared:
            return _Reason.CONVERGED_RTOL
        # After w + s, the next residual is H D s: the smooth part of s comes back amplified.
        gain = 1.0 if self._valid_on_active_set else self._largest_rayleigh_quotient
        next_bound = gain * self.iterate.control_map.norm_bound(residual_energy)
        if iteration and next_bound <= self._tolerance.absolute:
            return _Reason.CONVERGED_ATOL
        # A better preconditioner would come too late for a step that has two thirds of its digits.
        reduction = min(self.norms) / self.norms[0]
        nearly_done = (
            wanted_squared >= reduction * error_squared and iteration < 2 * self.iteration_budget
        )
        if iteration >= self.iteration_budget and not nearly_done:
            return _TOO_SLOW
        return _Reason.ITERATING


def _halves(array: Array) -> Array:
    """Return a view of a doubled vector, with its halves as rows."""
    return array.reshape(2, len(array) // 2)


def _run_cg(system: _NewtonSystem, prefix: str) -> int:
    """Return the reason for which CG has stopped. The result is `system.direction`."""
    comm, residual = system.iterate.model.comm, system.iterate.residual.adjoint
    rhs = np.concatenate([system.derivative(residual), residual])
    with Scope() as scope:
        b = scope.own(PETSc.Vec().createWithArray(rhs, size=(len(rhs), PETSc.DECIDE), comm=comm))
        x = scope.own(b.duplicate())
        sizes = b.getSizes(), b.getSizes()
        operator = scope.own(PETSc.Mat().createPython(sizes, system, comm=comm))
        ksp = scope.own(PETSc.KSP().create(comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(operator)
        ksp.setTolerances(max_it=_MAX_ITERATIONS)
        ksp.setFromOptions()
        # The callbacks rely on these, so no option may change them.
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(system)
        ksp.setErrorIfNotConverged(False)
        ksp.setInitialGuessNonzero(False)
        ksp.setConvergenceTest(system.test)
        ksp.solve(b, x)
        return ksp.getConvergedReason()


def _check(system: _NewtonSystem, reason: int) -> None:
    """Raise unless CG has found a direction that can be used."""
    if reason in (_Reason.DIVERGED_INDEFINITE_PC, _Reason.DIVERGED_INDEFINITE_MAT):
        above_rounding = system.norms[-1] > _ROUNDING * system.norms[0]
        if above_rounding and not system.iterate.model.convex:
            raise ConvergenceError("The problem has negative curvature on the inactive set.")
    elif reason < 0:
        cure = "raise `alpha`"
        if reason == _Reason.DIVERGED_MAX_IT:
            cure += ' or "inactive_ksp_max_it" in `petsc_options`'
        raise Breakdown(
            f"CG on the inactive set failed after {system.direction.cg_iterations} iterations "
            f"(PETSc reason {reason})",
            cure,
        )
