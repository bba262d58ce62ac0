"""Solve with the state operator and its transpose."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import ConvergenceError, InputError, VardiscError
from ..parallel import dot, largest, total
from ..spatial.layout import diagonal, multiply, solve_with, without_zeros
from .assembly import Assembler
from .defaults import AGGREGATION, FACTORIZATIONS, Traits, default_solvers, set_rigid_motions
from .options import Options

_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if isinstance(v, int)}
_SINGULAR = (
    "The state operator, the derivative of `F`, is singular, or its solver is far from exact "
    "({}): add a Dirichlet condition to `bcs` or a term of order zero, or check `petsc_options`."
)


class Solver:
    """An operator K on the vectors that vanish at the boundary conditions, set up once.

    Attributes:
        matrix: `sign` times K, with a diagonal block for the fixed entries.
        sign: Makes the diagonal positive, as CG and multigrid need.
        fixed: The owned entries that a boundary condition sets.
        elliptic: Whether multigrid has a chance: one field, and a positive diagonal.
    """

    def __init__(self, matrix: PETSc.Mat, assembler: Assembler, options: Options) -> None:
        """`matrix` has no boundary conditions yet. It is overwritten, and not kept."""
        self._comm, self.fixed = assembler.comm, assembler.fixed
        self._options, self._V = options, assembler.layout.V
        entries = diagonal(matrix)
        trace, size = total(self._comm, [entries.sum(), np.abs(entries).sum()])
        self.sign = -1.0 if trace < 0 else 1.0
        matrix.scale(self.sign)
        rows = (self.fixed + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        matrix.zeroRowsColumns(rows, size / assembler.layout.global_size or 1.0)
        self.matrix = matrix = without_zeros(matrix)
        probe = np.random.default_rng(self._comm.rank).uniform(0.5, 1.5, len(entries))
        self.symmetric = self._is_symmetric(probe)
        self.elliptic = not self._V.ufl_element().is_mixed and not largest(
            self._comm, diagonal(matrix) <= 0
        )
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
        self._ksps: list[PETSc.KSP] = []
        try:
            self._choose(probe)
        except Exception:
            self.destroy()
            raise

    def _is_symmetric(self, probe: Array) -> bool:
        # Row by row, so that a block in small units counts as much as the others.
        product, rows = multiply(self.matrix, probe), np.abs(diagonal(self.matrix))
        skew = np.abs(product - multiply(self.matrix, probe, transpose=True))
        scale = np.where(rows > 0, rows, largest(self._comm, product)) + np.abs(product)
        return not largest(self._comm, skew > 1e-13 * scale)

    def _choose(self, probe: Array) -> None:
        """Set up the first of the default solvers that works, with the user's options on top."""
        traits = Traits(
            self._V.mesh.topology.dim,
            self.matrix.size[0],
            self._comm.size,
            self.symmetric,
            self.elliptic,
            not self._V.value_shape,
        )
        candidates = default_solvers(traits, self._options)
        for defaults in candidates:
            try:
                with self._options.defaults(defaults):
                    self._set_up(self._options)
                    return self._check_regular(probe)
            except PETSc.Error as error:
                raise InputError(f"PETSc rejects `petsc_options`: check them.\n{error}") from None
            except VardiscError:
                if defaults is candidates[-1]:
                    raise
                while self._ksps:
                    self._ksps.pop().destroy()

    def _set_up(self, options: Options) -> None:
        if options.get("pc_type") == "cholesky" and not self.symmetric:
            raise InputError('The operator in `F` is not symmetric: set "pc_type" to "lu".')
        self.direct = options.get("pc_type") in FACTORIZATIONS
        if not self.direct:
            set_rigid_motions(self.matrix, self._V)
        operators = [self.matrix]
        if not self.symmetric and not self.direct:
            # Few preconditioners can apply their transpose.
            operators.append(self.matrix.transpose(PETSc.Mat()))
        for operator in operators:
            ksp = PETSc.KSP().create(self._comm)
            self._ksps.append(ksp)
            ksp.setOptionsPrefix(options.prefix)
            ksp.setOperators(operator)
            ksp.setFromOptions()

    def _check_regular(self, probe: Array) -> None:
        """A factorization may pass a zero pivot in rounding; then refinement does not converge."""
        try:
            x = self.solve(probe)
            correction = self.solve(probe - self.apply(x))
        except ConvergenceError as error:
            if self.direct:
                raise InputError(_SINGULAR.format("the factorization failed")) from None
            raise ConvergenceError(f"{error} The state operator may also be singular.") from None
        change, size = dot(self._comm, correction, correction), dot(self._comm, x, x)
        if not change <= (1e-4 if self.direct else 0.1) ** 2 * size:
            raise InputError(_SINGULAR.format(f"a solve is off by {np.sqrt(change / size):.0e}"))

    def apply(self, x: Array, transpose: bool = False) -> Array:
        """K x, or Kᵀ x."""
        return self.sign * multiply(self.matrix, x, transpose and not self.symmetric)

    def solve(self, load: Array, transpose: bool = False) -> Array:
        """K⁻¹ load, or K⁻ᵀ load. The load's fixed entries count as zero."""
        b = self.sign * load
        b[self.fixed] = 0.0
        ksp = self._ksps[-1 if transpose else 0]
        x = solve_with(ksp, b, transpose and not self.symmetric and len(self._ksps) == 1)
        reason = ksp.getConvergedReason()
        if reason < 0 or not np.isfinite(largest(self._comm, x)):
            raise ConvergenceError(
                f"A linear solve with the state operator failed ({_REASONS[reason]} after "
                f"{ksp.getIterationNumber()} iterations): change `petsc_options`."
            )
        x[self.fixed] = 0.0
        return x

    @contextmanager
    def aggregation(self) -> Iterator[PETSc.PC]:
        """A smoothed aggregation hierarchy of K: the solver's own, if it has one."""
        pc = self._ksps[0].getPC()
        if pc.getType() != "gamg":
            set_rigid_motions(self.matrix, self._V)
            pc = PETSc.PC().create(self._comm)
            options = Options(None, self._options.prefix + "coarse_")
            with options.defaults(AGGREGATION):
                pc.setOptionsPrefix(options.prefix)
                pc.setOperators(self.matrix)
                pc.setFromOptions()
                pc.setUp()
        try:
            yield pc
        finally:
            pc.destroy()

    def destroy(self) -> None:
        """Free the factors and the matrix."""
        for petsc_object in (*self._ksps, self.matrix):
            petsc_object.destroy()
