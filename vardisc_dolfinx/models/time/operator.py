"""The state operator of all intervals at once. It is block bidiagonal, so a solve is a sweep."""

from collections import Counter
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...arrays import Array
from ...interrupts import polled_maxima
from ...linalg.block_matrices import block_diagonal
from ...linalg.budget import Budgeted
from ...linalg.matrices import diagonal_block, multiply_rows, new_reference, scale, summed
from ...linalg.operator import Extent, TermSizes
from ...linalg.scope import Scope
from ...linalg.state_operator import StateOperator
from ...modeling.time_scheme import TimeScheme
from ...parallel import own_largest
from .intervals import IntervalMatrices
from .runs import runs


class SpaceTimeOperator:
    """The `Operator` K over space and time. A vector holds the intervals one after another."""

    def __init__(
        self,
        intervals: Sequence[Budgeted[IntervalMatrices]],
        scheme: TimeScheme,
        scope: Scope | None = None,
    ) -> None:
        """The list of `intervals` may change later. The operator owns only what is in `scope`."""
        self._intervals = intervals
        self._scheme = scheme
        self._first_last = np.outer(scheme.basis_at_start, scheme.basis_at_end)[..., None]
        self._scope = scope or Scope()

    @property
    def _first(self) -> StateOperator:
        return self._intervals[0].get().operator

    def _at_hand(self) -> Iterator[StateOperator]:
        """Yield the operator of each interval that need not be assembled again."""
        return (each.value.operator for each in self._intervals if each.value is not None)

    def _each(self) -> Iterator[IntervalMatrices]:
        """Yield the matrices of each interval, which may be gone once the next are asked for."""
        return (each.get() for each in self._intervals)

    @property
    def comm(self) -> MPI.Comm:
        """The ranks."""
        return self._first.comm

    @property
    def elliptic(self) -> bool:
        """Whether algebraic multigrid suits the operator of an interval."""
        return self._first.elliptic

    @property
    def direct(self) -> bool:
        """Whether the operators of all intervals are factored."""
        return all(operator.direct for operator in self._at_hand())

    @property
    def extent(self) -> Extent:
        """The size of the problem."""
        return self._first.extent._replace(intervals=len(self._intervals))

    @property
    def free(self) -> Array:
        """0 at the owned Dirichlet entries, and 1 at the others."""
        return np.tile(self._first.free, len(self._intervals))

    @property
    def scaling_factors(self) -> tuple[Array, Array]:
        """The factors of the rows and of the columns in `scaled`."""
        factors = np.empty((2, len(self._intervals), len(self._first.free)))
        for n, interval in enumerate(self._each()):
            factors[:, n] = interval.operator.scaling_factors
        return factors[0].ravel(), factors[1].ravel()

    def solve(self, load: Array, transpose: bool = False) -> Array:
        """Return K⁻¹ load by a sweep forwards in time, or K⁻ᵀ load by one backwards.

        The ranks agree only at its end on whether it has failed, or the user has pressed Ctrl-C.
        """
        with np.errstate(all="ignore"):
            x = self._sweep(load, transpose, checked=False)
        if np.isfinite(polled_maxima(self.comm, [own_largest(x)])[0]):
            return x
        return self._sweep(load, transpose, checked=True)  # This raises, and names the cause.

    def _sweep(self, load: Array, transpose: bool, checked: bool) -> Array:
        x, numbers = self._by_stage(load).copy(), range(len(self._intervals))
        for n in reversed(numbers) if transpose else numbers:
            later = n + 1 if transpose else n  # Of this interval and its solved neighbour.
            if 0 < later < len(x):
                self._carry(x, slice(later, later + 1), x, transpose)
            stages = x[n].reshape(-1)
            stages[:] = self._intervals[n].get().operator.solve(stages, transpose, checked)
        return x.ravel()

    def expect(self, solves: float) -> None:
        """Take note of the sweeps to come. Each is a solve in every interval."""
        for operator, uses in Counter(self._at_hand()).items():
            operator.expect(uses * solves)

    def residual(self, load: Array, x: Array, transpose: bool = False) -> Array:
        """Return load - K x, or load - Kᵀx, in the memory of `load`."""
        shape = len(self._intervals), len(self._first.free)
        for run, interval in runs(self._intervals, self._first.extent.unknowns / self.comm.size):
            if run.stop > 1:
                later = slice(max(run.start, 1), run.stop)
                self._carry(self._by_stage(x), later, self._by_stage(load), transpose)
            products = interval.get().operator.apply_to_rows(x.reshape(shape)[run], transpose)
            load.reshape(shape)[run] -= products
        return load

    def _by_stage(self, x: Array) -> Array:
        """Return a view of shape `(intervals, stages, entries)`."""
        count = self._scheme.count
        return x.reshape(len(self._intervals), count, len(self._first.free) // count)

    def _carry(self, x: Array, run: slice, load: Array, transpose: bool) -> None:
        """Add to the load what x carries into a run of equal intervals; in Kᵀ, back out of them.

        Stage i has the term -first_i C_i y⁻ in its equation, with y⁻ = Σ_j last_j y_j from the
        interval before. So the run must not hold the first interval.
        """
        scheme, earlier = self._scheme, slice(run.start - 1, run.stop - 1)
        for i, capacity in enumerate(self._intervals[run.start].get().capacities):
            if transpose:
                stored = multiply_rows(capacity, x[run, i], transpose=True)
                load[earlier] += self._first_last[i] * stored[:, None]
            else:
                stored = multiply_rows(capacity, scheme.at_end(x[earlier]))
                load[run, i] += scheme.basis_at_start[i] * stored

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """Return the sizes of y, p, |K| |y| and |K|ᵀ|p|. A field has its largest of all times."""
        first, count = self._first, len(self._intervals)

        def largest(x: Array) -> Array:
            return np.tile(self._by_stage(x).max(axis=(0, 1)), self._scheme.count)

        y = first.scaling.magnitudes(largest(state))
        p = first.scaling.magnitudes(largest(adjoint), adjoint=True)
        of_state, of_adjoint = (np.empty((count, len(first.free))) for _ in range(2))
        for n, interval in enumerate(self._each()):
            of_state[n] = interval.operator.scaling.sizes(y)
            of_adjoint[n] = interval.operator.scaling.sizes(p, transpose=True)
        return TermSizes(
            state=np.tile(first.layout.spread(y), count),
            adjoint=np.tile(first.layout.spread(p), count),
            state_equation=of_state.ravel(),
            adjoint_equation=of_adjoint.ravel(),
        )

    def scaled(self) -> PETSc.Mat:
        """Return K as a new, scaled matrix. Its Dirichlet rows and columns mean nothing."""
        scheme, count, factors = self._scheme, self._scheme.count, self.scaling_factors
        with Scope() as scope:
            diagonal, capacities = [], []
            for interval in self._each():
                diagonal.append(scope.own(interval.operator.scaled()))
                capacities += [scope.own(new_reference(each)) for each in interval.capacities]
            terms = [block_diagonal(diagonal, diagonal[0])]
            for i, j in np.ndindex(count, count):  # Stage i, by stage j of the interval before.
                blocks: list[PETSc.Mat | None] = [None] * len(capacities)
                blocks[count + i :: count] = capacities[count + i :: count]
                terms.append(block_diagonal(blocks, capacities[0], j - i - count))
                terms[-1].scale(-scheme.basis_at_start[i] * scheme.basis_at_end[j])
                scale(terms[-1], *factors)
        return summed(terms)

    def interpolations(self) -> list[PETSc.Mat]:
        """Return new matrices that apply the first interval's interpolations at all times."""
        in_space = self._first.interpolations()
        with Scope(*in_space):
            return [block_diagonal([each] * len(self._intervals), each) for each in in_space]

    def plus(self, addend: PETSc.Mat) -> "SpaceTimeOperator":
        """Return K plus the diagonal blocks of `addend`, with a factorization for each interval."""
        intervals = []
        with Scope() as scope:
            for n, interval in enumerate(self._each()):
                block = diagonal_block(addend, len(interval.operator.free), n)
                with Scope(block):
                    operator = scope.own(interval.operator.plus(block))
                intervals.append(Budgeted(IntervalMatrices(operator, interval.capacities)))
            return SpaceTimeOperator(intervals, self._scheme, scope.release())

    def destroy(self) -> None:
        """Free the operators that `plus` has made."""
        self._scope.destroy()
