"""Measure a matrix field by field, so that no verdict on it depends on the user's units."""

from functools import lru_cache

import numpy as np
from petsc4py import PETSc

from ..arrays import Array, Mask
from ..parallel import anywhere, total
from ..spatial.layout import Layout
from .matrices import absolute, diagonal, multiply
from .rigid_motions import is_displacement

# An assembled symmetric form differs from its transpose by some roundings of its largest terms.
_SKEW = 1e-13
# The rounding errors of one field spill into those coupled to it, whose true values may be zero.
_SPILL = 1e-3
_EXPONENTS = np.arange(-1075, 1026)


class AbsoluteSums:
    """The sums of the absolute entries of each row and each column, over each field."""

    def __init__(self, matrix: PETSc.Mat, layout: Layout, columns: bool = True) -> None:
        entries = absolute(matrix)
        ones = [layout.spread(unit) for unit in np.eye(len(layout.fields))]
        self.rows = np.array([multiply(entries, x) for x in ones])
        self.columns = (
            np.array([multiply(entries, x, True) for x in ones]) if columns else self.rows
        )
        entries.destroy()

    def __call__(self, magnitudes: Array, transpose: bool = False) -> Array:
        """|A| x or |A|ᵀx, for the x that has one of `magnitudes` on each field."""
        return magnitudes @ (self.columns if transpose else self.rows)


class Scaling:
    """Factors for rows and columns that bring the blocks of a matrix near to 1.

    They are powers of two, one for each field, so scaling rounds nothing and a constant stays
    in the near null space that multigrid assumes.

    Attributes:
        sizes: Those of the matrix, with the rows and columns of its boundary conditions.
        symmetric: Whether the matrix is, without those rows and columns.
        sign: That of most of the diagonal.
        left: The factor of each row, which has that sign.
        right: The factor of each column.
    """

    def __init__(self, matrix: PETSc.Mat, layout: Layout, free: Array) -> None:
        """`free` is 0 at the entries that a boundary condition sets, and 1 at the others."""
        self._layout, self.sizes = layout, AbsoluteSums(matrix, layout)
        self.symmetric = self._is_symmetric(matrix, free)
        exponents = self._block_exponents(free)
        # Multigrid couples the components of a displacement through its rotations.
        self._coupled = _connected(np.isfinite(exponents) | is_displacement(layout))
        left, right = _balanced(exponents.tobytes(), len(exponents))
        if self.symmetric:
            left = right = (left + right) / 2
        self._units = 2.0 ** np.rint(right), 2.0 ** np.rint(left)
        self.sign = -1.0 if total(layout.comm, free @ np.sign(diagonal(matrix))) < 0 else 1.0
        self.right = layout.spread(self._units[0])
        self.left = self.sign * layout.spread(self._units[1])

    def _is_symmetric(self, matrix: PETSc.Mat, free: Array) -> bool:
        probe, skew = (
            np.random.default_rng(self._layout.comm.rank).uniform(0.5, 1, len(free)),
            False,
        )
        for k, unit in enumerate(np.eye(len(self._layout.fields))):
            x = probe * free * self._layout.spread(unit)
            gap = free * np.abs(multiply(matrix, x) - multiply(matrix, x, transpose=True))
            skew |= bool((gap > _SKEW * (self.sizes.rows[k] + self.sizes.columns[k])).any())
        return not anywhere(self._layout.comm, skew)

    def _block_exponents(self, free: Array) -> Array:
        """log₂ of the median row sum of each block; NaN where a block is empty."""
        fields = self._layout.fields
        counts = np.zeros((len(fields), len(fields), len(_EXPONENTS)))
        for f, g in np.ndindex(counts.shape[:2]):
            sums = self.sizes.rows[g, fields[f]] * free[fields[f]]
            exponents = np.frexp(sums[sums > 0])[1] - _EXPONENTS[0]
            counts[f, g] = np.bincount(exponents, minlength=len(_EXPONENTS))
        below = total(self._layout.comm, counts).cumsum(axis=2)
        medians = _EXPONENTS[(2 * below >= below[..., -1:]).argmax(axis=2)]
        return np.where(below[..., -1] > 0, medians, np.nan)

    def magnitudes(self, x: Array, adjoint: bool = False) -> Array:
        """For each field of a state or an adjoint, the size that its rounding errors refer to."""
        own, units = self._layout.field_maxima(x), self._units[adjoint]
        # The units of fields that no block connects cannot be compared.
        largest = np.where(self._coupled, own / units, 0.0).max(axis=1)
        return np.maximum(own, _SPILL * largest * units)


def _connected(blocks: Mask) -> Mask:
    """For each pair of fields, whether a chain of these blocks joins them."""
    return np.linalg.matrix_power(blocks | blocks.T | np.eye(len(blocks), dtype=bool), len(blocks))


@lru_cache(maxsize=64)  # Thousands of time steps have the same few sizes.
def _balanced(packed: bytes, n: int) -> tuple[Array, Array]:
    """log₂ of factors for the rows and columns of n by n blocks, given log₂ of their sizes.

    Least squares on the logarithms removes the units, whatever they were. Some rounds of
    equilibration then bring the largest block of each row and column to 1.
    """
    exponents = np.frombuffer(packed).reshape(n, n)
    f, g = np.nonzero(np.isfinite(exponents))
    incidence = np.hstack([np.eye(n)[f], np.eye(n)[g]])
    left, right = np.linalg.lstsq(incidence, -exponents[f, g], rcond=None)[0].reshape(2, n)
    for _ in range(20):
        now = np.nan_to_num(exponents + left[:, None] + right, nan=-np.inf)
        left, right = (
            side - np.nan_to_num(now.max(axis=axis), neginf=0.0) / 2
            for side, axis in ((left, 1), (right, 0))
        )
    return left, right
