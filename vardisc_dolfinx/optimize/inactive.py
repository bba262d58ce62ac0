"""The Newton step (I + H D) δp = p(u) - p, by PETSc's CG on the inactive set.

T = I + H D is self-adjoint in the semi-inner product of D. That matrix is singular, so CG runs
on tripled vectors that never need its inverse. The operator maps [w; ·; ·] to
[D T w; T w; S D w], and the preconditioner maps the residual [D s; s; δy] to [C s; 0; 0], with
C ≈ T⁻¹. The last block carries the state's change along, which saves a solve.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import ConvergenceError
from ..parallel import total
from .coarse import Ladder
from .iterate import Direction, Iterate
from .protocols import Operator

_Reason = PETSc.KSP.ConvergedReason


@dataclass(frozen=True)
class Accuracy:
    """CG ends at an error of `relative` times the step, or at a bound of `absolute`."""

    relative: float
    absolute: float


class _System:
    """The shells of the operator, the preconditioner and the convergence test."""

    def __init__(
        self, iterate: Iterate, derivative: Operator, accuracy: Accuracy, ladder: Ladder
    ) -> None:
        self.inverse, self.patience = ladder.preconditioner(derivative), ladder.patience()
        self.iterate, self.derivative, self.accuracy = iterate, derivative, accuracy
        self.failure: Exception | None = None
        self.direction = iterate.residual
        self.amplification = self.shrinkage = 1.0

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        model, w, blocks = self.iterate.model, _blocks(x.array_r)[0], _blocks(result.array_w)
        try:
            load = self.derivative(w)
            blocks[2] = model.solve(load)
            blocks[1] = w + model.solve_adjoint(model.hessian(blocks[2]))
            blocks[0] = self.derivative(blocks[1])
            before, after = total(model.comm, [w @ load, w @ blocks[0]])
            self.amplification = max(self.amplification, after / before if before > 0 else 1.0)
        except Exception as error:  # It would reach the caller as a bare PETSc error code.
            self.failure = error
            blocks[:] = 0.0

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        self.residual = _blocks(residual.array_r).copy()
        blocks = _blocks(result.array_w)
        self.correction = self.inverse(self.residual[1]) if self.inverse else self.residual[1]
        blocks[0], blocks[1:] = self.correction, 0.0

    def test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> Any:
        # w means nothing on the active set, but w + C s is right everywhere, at no cost.
        loaded, s, state = self.residual
        step = _blocks(ksp.getSolution().array_r)[0] + self.correction
        energy, left = total(self.iterate.model.comm, [step @ self.derivative(step), s @ loaded])
        self.direction = Direction(state, step, energy, iteration)
        self.first_norm: float = self.first_norm if iteration else norm
        self.shrinkage = norm / (self.first_norm or 1.0)
        if norm**2 <= self.accuracy.relative**2 * energy:
            return _Reason.CONVERGED_RTOL
        # Without C, the next residual is H D s: the smooth part of s comes back amplified.
        bound = self.iterate.controls.in_control_norm(left) * (
            1 if self.inverse else self.amplification
        )
        if iteration and bound <= self.accuracy.absolute:
            return _Reason.CONVERGED_ATOL
        return _Reason.DIVERGED_NULL if iteration >= self.patience else _Reason.ITERATING


def _blocks(array: Array) -> Array:
    return array.reshape(3, len(array) // 3)


def newton_direction(
    iterate: Iterate, derivative: Operator, accuracy: Accuracy, ladder: Ladder, prefix: str
) -> Direction:
    """Solve for the step. `prefix` is that of the CG's PETSc options."""
    spent = 0
    while True:
        system = _System(iterate, derivative, accuracy, ladder)
        try:
            finished = _run(system, prefix)
        finally:
            if system.inverse:
                system.inverse.destroy()
        spent += system.direction.cg_iterations
        if finished:
            return replace(system.direction, cg_iterations=spent)
        ladder.climb()


def _run(system: _System, prefix: str) -> bool:
    """Whether CG converged before its patience ended."""
    comm, residual, derivative = (
        system.iterate.model.comm,
        system.iterate.residual,
        system.derivative,
    )
    rhs = np.concatenate([derivative(residual.adjoint), residual.adjoint, residual.state])
    b = PETSc.Vec().createWithArray(rhs, size=(len(rhs), PETSc.DECIDE), comm=comm)
    x = b.duplicate()
    operator = PETSc.Mat().createPython((b.getSizes(), b.getSizes()), system, comm=comm)
    ksp = PETSc.KSP().create(comm)
    try:
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(operator)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(system)
        ksp.setTolerances(max_it=10000)
        ksp.setFromOptions()
        ksp.setConvergenceTest(system.test)
        ksp.solve(b, x)
        reason = ksp.getConvergedReason()
    finally:
        for petsc_object in (ksp, operator, x, b):
            petsc_object.destroy()
    if system.failure is not None:
        raise system.failure
    if reason == _Reason.DIVERGED_NULL:
        return False
    # A residual that has sunk into rounding can have a negative square: the step is complete.
    rounding = _Reason.DIVERGED_INDEFINITE_PC, _Reason.DIVERGED_INDEFINITE_MAT
    if reason in rounding and not system.iterate.model.convex and system.shrinkage > 1e-7:
        raise ConvergenceError("The problem has negative curvature on the inactive set.")
    if reason < 0 and reason not in rounding:
        raise ConvergenceError(
            f"CG on the inactive set failed after {system.direction.cg_iterations} iterations "
            f"(PETSc reason {reason}): raise `alpha`, or tighten the solver in `petsc_options`."
        )
    return True
