"""The state operator of all intervals at once. It is block bidiagonal, so a solve is a sweep."""

from collections import Counter
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...arrays import Array
from ...linalg.matrices import block_diagonal, diagonal_block, multiply_rows, scaled, summed
from ...linalg.operator import Extent, TermSizes
from ...linalg.scope import Scope
from ...linalg.state_operator import StateOperator
from ...modeling.time_scheme import TimeScheme
from .intervals import IntervalMatrices
from .runs import runs


class SpaceTimeOperator:
    """The `Operator` K over space and time. A vector holds the intervals one after another."""

    def __init__(
        self, intervals: Sequence[IntervalMatrices], scheme: TimeScheme, scope: Scope | None = None
    ) -> None:
        """The list of `intervals` may change later. The operator owns only what is in `scope`."""
        self._intervals = intervals
        self._scheme = scheme
        self._first_last = np.outer(scheme.basis_at_start, scheme.basis_at_end)[..., None]
        self._scope = scope or Scope()

    @property
    def _first(self) -> StateOperator:
        return self._intervals[0].operator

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
        return all(interval.operator.direct for interval in self._intervals)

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
        left, right = zip(
            *(interval.operator.scaling_factors for interval in self._intervals), strict=True
        )
        return np.concatenate(left), np.concatenate(right)

    def solve(self, load: Array, transpose: bool = False) -> Array:
        """Return K⁻¹ load by a sweep forwards in time, or K⁻ᵀ load by one backwards."""
        x, numbers = self._by_stage(load).copy(), range(len(self._intervals))
        for n in reversed(numbers) if transpose else numbers:
            later = n + 1 if transpose else n  # Of this interval and its solved neighbour.
            if 0 < later < len(x):
                self._carry(x, slice(later, later + 1), x, transpose)
            stages = x[n].reshape(-1)
            stages[:] = self._intervals[n].operator.solve(stages, transpose)
        return x.ravel()

    def expect(self, solves: float) -> None:
        """Take note of the sweeps to come. Each is a solve in every interval."""
        for operator, uses in Counter(each.operator for each in self._intervals).items():
            operator.expect(uses * solves)

    def residual(self, load: Array, x: Array, transpose: bool = False) -> Array:
        """Return load - K x, or load - Kᵀx, in the memory of `load`."""
        for run, _ in runs(self._intervals, start=1):
            self._carry(self._by_stage(x), run, self._by_stage(load), transpose)
        shape = len(self._intervals), len(self._first.free)
        for run, interval in runs(self._intervals):
            product = multiply_rows(interval.operator.matrix, x.reshape(shape)[run], transpose)
            load.reshape(shape)[run] -= product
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
        for i, capacity in enumerate(self._intervals[run.start].capacities):
            if transpose:
                stored = multiply_rows(capacity, x[run, i], transpose=True)
                load[earlier] += self._first_last[i] * stored[:, None]
            else:
                stored = multiply_rows(capacity, scheme.at_end(x[earlier]))
                load[run, i] += scheme.basis_at_start[i] * stored

    def term_sizes(self, state: Array, adjoint: Array) -> TermSizes:
        """Return the sizes of y, p, |K| |y| and |K|ᵀ|p|. A field has its largest of all times."""
        first, scalings = self._first, [interval.operator.scaling for interval in self._intervals]

        def largest(x: Array) -> Array:
            return np.tile(self._by_stage(x).max(axis=(0, 1)), self._scheme.count)

        y = first.scaling.magnitudes(largest(state))
        p = first.scaling.magnitudes(largest(adjoint), adjoint=True)
        return TermSizes(
            state=np.tile(first.layout.spread(y), len(scalings)),
            adjoint=np.tile(first.layout.spread(p), len(scalings)),
            state_equation=np.concatenate([each.sizes(y) for each in scalings]),
            adjoint_equation=np.concatenate([each.sizes(p, transpose=True) for each in scalings]),
        )

    def scaled(self) -> PETSc.Mat:
        """Return K as a new, scaled matrix. Its Dirichlet rows and columns mean nothing."""
        intervals, scheme, count = self._intervals, self._scheme, self._scheme.count
        terms = [
            block_diagonal([interval.operator.matrix for interval in intervals], self._first.matrix)
        ]
        for i, j in np.ndindex(count, count):  # Stage i, by stage j of the interval before.
            blocks: list[PETSc.Mat | None] = [None] * (len(intervals) * count)
            blocks[count + i :: count] = [interval.capacities[i] for interval in intervals[1:]]
            terms.append(block_diagonal(blocks, intervals[0].capacities[0], j - i - count))
            terms[-1].scale(-scheme.basis_at_start[i] * scheme.basis_at_end[j])
        with Scope() as scope:
            return scaled(scope.own(summed(terms)), *self.scaling_factors)

    def interpolations(self) -> list[PETSc.Mat]:
        """Return new matrices that apply the first interval's interpolations at all times."""
        in_space = self._first.interpolations()
        with Scope(*in_space):
            return [block_diagonal([each] * len(self._intervals), each) for each in in_space]

    def plus(self, addend: PETSc.Mat) -> "SpaceTimeOperator":
        """Return K plus the diagonal blocks of `addend`, with a factorization for each interval."""
        intervals = []
        with Scope() as scope:
            for n, interval in enumerate(self._intervals):
                block = diagonal_block(addend, len(interval.operator.free), n)
                with Scope(block):
                    operator = scope.own(interval.operator.plus(block))
                intervals.append(IntervalMatrices(operator, interval.capacities))
            return SpaceTimeOperator(intervals, self._scheme, scope.release())

    def destroy(self) -> None:
        """Free the operators that `plus` has made."""
        self._scope.destroy()
