"""The Newton step (I + H D) δp = p(u) - p, by PETSc's CG on the inactive set.

T = I + H D is self-adjoint in the semi-inner product of D. That matrix is singular, so CG runs
on doubled vectors that never need its inverse. The operator maps [w; D w] to [D T w; T w], and the
preconditioner maps the residual [D s; s] to [C s; D C s], with C ≈ T⁻¹. Each inner product is then
twice that of D, and an iteration without C applies D only once.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import Breakdown, ConvergenceError
from ..parallel import total
from .iterate import Direction, Iterate
from .model import Derivative
from .precondition.choice import PreconditionerChoice

_Reason = PETSc.KSP.ConvergedReason
_IMPATIENT = _Reason.DIVERGED_NULL


@dataclass(frozen=True)
class Tolerance:
    """CG ends at an error of `relative` times the step, or at a bound of `absolute`."""

    relative: float
    absolute: float


class _System:
    """The shells of the operator, the preconditioner and the convergence test."""

    def __init__(
        self,
        iterate: Iterate,
        derivative: Derivative,
        tolerance: Tolerance,
        ladder: PreconditionerChoice,
    ) -> None:
        self.iterate, self.derivative, self.tolerance = iterate, derivative, tolerance
        self.inverse, self.patience = ladder.preconditioner(derivative), ladder.patience(derivative)
        self._extends = self.inverse is not None and self.inverse.extends
        self.failure: BaseException | None = None
        self.direction = iterate.residual
        self.norms: list[float] = []
        self._amplification = 1.0

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        model, (w, load), halves = self.iterate.model, _halves(x.array_r), _halves(result.array_w)
        try:
            state = model.solve(load)
            np.add(w, model.solve_adjoint(model.hessian(state)), out=halves[1])
            halves[0] = self.derivative(halves[1])
            before, after = total(model.comm, [w @ load, (w @ halves[0] + load @ halves[1]) / 2])
            if after > 0:
                self._amplification = max(self._amplification, after / (before or after))
                # δy = y(u) - y - S D w follows CG's next update of w, which saves a solve.
                state *= -(self.norms[-1] ** 2) / after
                state += self.direction.state
                self._state = state
            else:  # PETSc would take a first step with negative curvature, but stops at zero.
                halves[:] = 0.0
        except BaseException as error:  # It would reach the caller as a bare PETSc error code.
            self.failure = error
            halves[:] = 0.0

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        (loaded, s), halves = _halves(residual.array_r), _halves(result.array_w)
        halves[0] = self.inverse(s) if self.inverse else s
        halves[1] = self.derivative(halves[0]) if self.inverse else loaded
        self._correction = halves if self._extends else (s, loaded)
        self._left = s @ loaded

    def test(self, ksp: PETSc.KSP, iteration: int, doubled: float) -> Any:
        # w means nothing on the active set. w + s is right everywhere, as is w + C s if C extends.
        (w, load), (correction, more) = _halves(ksp.getSolution().array_r), self._correction
        step, norm, tolerance = w + correction, doubled / np.sqrt(2), self.tolerance
        energy, left = total(self.iterate.model.comm, [step @ load + step @ more, self._left])
        self.norms.append(norm)
        # After w + s, the next residual is H D s: the smooth part of s comes back amplified.
        gain = 1.0 if self._extends else self._amplification
        small = (
            iteration and gain * self.iterate.controls.in_control_norm(left) <= tolerance.absolute
        )
        self.direction = Direction(
            self._state if iteration else self.direction.state, step, energy, iteration
        )
        wanted, error = tolerance.relative**2 * energy, norm**2 if self._extends else left
        if error <= wanted:
            return _Reason.CONVERGED_RTOL
        if small:
            return _Reason.CONVERGED_ATOL
        # A better preconditioner would come too late for a step that is two thirds done.
        done = min(self.norms) / self.norms[0]
        closing = wanted >= done * error and iteration < 2 * self.patience
        return _IMPATIENT if iteration >= self.patience and not closing else _Reason.ITERATING


def _halves(array: Array) -> Array:
    return array.reshape(2, len(array) // 2)


def newton_direction(
    iterate: Iterate,
    derivative: Derivative,
    tolerance: Tolerance,
    ladder: PreconditionerChoice,
    prefix: str,
) -> Direction:
    """Solve for the step. `prefix` is that of the CG's PETSc options."""
    spent = 0
    while True:
        system = _System(iterate, derivative, tolerance, ladder)
        reason = _run(system, prefix)
        spent += system.direction.cg_iterations
        if system.failure is not None:
            raise system.failure
        if reason != _IMPATIENT:
            _check(system, reason)
            if system.direction.cg_iterations > system.patience:
                ladder.climb()  # For the next step.
            return replace(system.direction, cg_iterations=spent)
        ladder.climb()


def _run(system: _System, prefix: str) -> int:
    comm, residual = system.iterate.model.comm, system.iterate.residual.adjoint
    rhs = np.concatenate([system.derivative(residual), residual])
    b = PETSc.Vec().createWithArray(rhs, size=(len(rhs), PETSc.DECIDE), comm=comm)
    x = b.duplicate()
    operator = PETSc.Mat().createPython((b.getSizes(), b.getSizes()), system, comm=comm)
    ksp = PETSc.KSP().create(comm)
    try:
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(operator)
        ksp.setTolerances(max_it=10000)
        ksp.setFromOptions()
        # The shells rely on these, so no option may change them.
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(system)
        ksp.setErrorIfNotConverged(False)
        ksp.setInitialGuessNonzero(False)
        ksp.setConvergenceTest(system.test)
        ksp.solve(b, x)
        return ksp.getConvergedReason()
    finally:
        for held in filter(None, (ksp, operator, x, b, system.inverse)):
            held.destroy()


def _check(system: _System, reason: int) -> None:
    if reason in (_Reason.DIVERGED_INDEFINITE_PC, _Reason.DIVERGED_INDEFINITE_MAT):
        # A residual that has sunk into rounding can have a negative square: the step is complete.
        if not system.iterate.model.convex and system.norms[-1] > 1e-7 * system.norms[0]:
            raise ConvergenceError("The problem has negative curvature on the inactive set.")
    elif reason < 0:
        limit = ' or "inactive_ksp_max_it" in `petsc_options`' * (reason == _Reason.DIVERGED_MAX_IT)
        raise Breakdown(
            f"CG on the inactive set failed after {system.direction.cg_iterations} iterations "
            f"(PETSc reason {reason})",
            "raise `alpha`" + limit,
        )
