"""PETSc's conjugate gradient methods, for a system that is given by callbacks on NumPy vectors."""

from collections.abc import Callable
from typing import Protocol

from mpi4py import MPI

from petsc4py import PETSc

from ..arrays import Array
from .options import Defaults, Options
from .scope import Scope

Reason = PETSc.KSP.ConvergedReason
_MAX_ITERATIONS = 10_000


class MatrixFreeSystem(Protocol):
    """A x = b with a preconditioner C. The vectors hold owned entries, and belong to PETSc."""

    def multiply(self, x: Array, result: Array) -> None:
        """Write A x into `result`."""

    def precondition(self, residual: Array, result: Array) -> None:
        """Write C residual into `result`."""

    def test(self, x: Array, iteration: int, norm: float) -> int:
        """Return a `Reason` to stop at x, or to go on. `norm` is (rᵀC r)^½ of its residual r."""


class _Callbacks:
    """The methods that PETSc calls by their names. It would make an error code of a `failure`."""

    def __init__(self, system: MatrixFreeSystem, taken: int) -> None:
        self._system = system
        self._taken = taken
        self.failure: BaseException | None = None

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        self._call(self._system.multiply, x, result)

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        self._call(self._system.precondition, residual, result)

    def test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if self.failure is not None:
            return Reason.DIVERGED_BREAKDOWN
        reason = self._system.test(ksp.getSolution().array_r, iteration, norm)
        at_limit = reason == Reason.ITERATING and self._taken + iteration >= ksp.max_it
        return Reason.DIVERGED_MAX_IT if at_limit else reason

    def _call(
        self, method: Callable[[Array, Array], None], x: PETSc.Vec, result: PETSc.Vec
    ) -> None:
        try:
            if self.failure is None:
                return method(x.array_r, result.array_w)
        except BaseException as error:
            self.failure = error
        result.array_w[:] = 0.0


def run_cg(
    system: MatrixFreeSystem,
    b: Array,
    comm: MPI.Comm,
    prefix: str,
    flexible: bool = False,
    taken: int = 0,
    radius: float | None = None,
) -> tuple[int, Array]:
    """Run CG from zero, under PETSc's options with this prefix. Return why it has stopped, and x.

    The `flexible` method allows the preconditioner to change between iterations. Those that the
    caller has `taken` itself count towards PETSc's limit. With a `radius`, it is the method of
    Steihaug and Toint, which stops where xᵀC⁻¹x reaches its square.
    """
    callbacks = _Callbacks(system, taken)
    with Scope() as scope:
        rhs = scope.own(PETSc.Vec().createWithArray(b, size=(len(b), PETSc.DECIDE), comm=comm))
        sizes = rhs.getSizes(), rhs.getSizes()
        ksp = scope.own(PETSc.KSP().create(comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(scope.own(PETSc.Mat().createPython(sizes, callbacks, comm=comm)))
        ksp.setTolerances(max_it=_MAX_ITERATIONS)
        region: Defaults = {}
        if radius is not None:  # petsc4py can set these through the options alone.
            region = {"ksp_type": "stcg", "ksp_cg_dtype": "preconditioned", "ksp_cg_radius": radius}
        with Options(region, prefix).installed():
            ksp.setFromOptions()
        # The callbacks rely on these, so no option may change them.
        ksp.setType("fcg" if flexible else "cg" if radius is None else "stcg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(callbacks)
        ksp.setErrorIfNotConverged(False)
        ksp.setInitialGuessNonzero(False)
        ksp.setConvergenceTest(callbacks.test)
        x = scope.own(rhs.duplicate())
        ksp.solve(rhs, x)
        if callbacks.failure is not None:
            raise callbacks.failure
        return ksp.getConvergedReason(), x.array_r.copy()
