"""Measure a matrix field by field, so that no verdict on it depends on the user's units.

A *field* is a part of the state that may have its own unit; see `Layout.fields`. Here, block (f, g)
of a matrix has the rows of field f and the columns of field g.
"""

from functools import lru_cache

import numpy as np
from petsc4py import PETSc

from ..arrays import Array, Mask
from ..parallel import anywhere, total
from ..spatial.layout import Layout
from .matrices import absolute, diagonal, multiply
from .rigid_motions import is_displacement
from .scope import Scope

# An assembled symmetric form differs from its transpose by some roundings of its largest terms.
_SKEW = 1e-13
# The rounding errors of one field spill into those coupled to it, whose true values may be zero.
_SPILL = 1e-3
# These include the binary exponents of all doubles.
_EXPONENTS = np.arange(-1075, 1026)
_EQUILIBRATION_ROUNDS = 20


class AbsoluteSums:
    """The sums of the absolute entries in each row and each column of A, field by field.

    Attributes:
        rows: `rows[g, i]` is the sum of |A[i, j]| over the columns j of field g, for owned rows i.
        columns: The same for Aᵀ.
    """

    def __init__(self, matrix: PETSc.Mat, layout: Layout, columns: bool = True) -> None:
        """Without `columns`, the matrix is taken to be symmetric, and its row sums serve twice."""
        entries = absolute(matrix)
        with Scope(entries):
            indicators = [layout.spread(unit) for unit in np.eye(len(layout.fields))]
            self.rows = np.array([multiply(entries, x) for x in indicators])
            if columns:
                self.columns = np.array([multiply(entries, x, transpose=True) for x in indicators])
            else:
                self.columns = self.rows

    def __call__(self, magnitudes: Array, transpose: bool = False) -> Array:
        """Return |A| x or |A|ᵀx, for the x that equals `magnitudes[f]` on each field f."""
        return magnitudes @ (self.columns if transpose else self.rows)


class Scaling:
    """Factors for rows and columns that bring the blocks of a matrix near to 1.

    They are powers of two, one for each field, so scaling rounds nothing and a constant stays
    in the near null space that multigrid assumes.

    Attributes:
        sizes: The absolute sums of the matrix, with the rows and columns of boundary conditions.
        symmetric: Whether the matrix is symmetric, without those rows and columns.
        sign: The sign of most entries on the diagonal.
        left: The factor of each owned row, which has that sign.
        right: The factor of each owned column.
    """

    def __init__(self, matrix: PETSc.Mat, layout: Layout, free: Array) -> None:
        """`free` is 0 at the entries that a boundary condition sets, and 1 at the others."""
        self._layout = layout
        self.sizes = AbsoluteSums(matrix, layout)
        self.symmetric = self._is_symmetric(matrix, free)
        exponents = self._block_exponents(free)
        # Multigrid couples the components of a displacement through its rotations.
        self._coupled = _connected(np.isfinite(exponents) | is_displacement(layout))
        log_left, log_right = _balancing_exponents(exponents.tobytes(), len(exponents))
        if self.symmetric:
            log_left = log_right = (log_left + log_right) / 2
        # A state is `right` times the scaled one, and an adjoint is `left` times the scaled one.
        self._state_units = 2.0 ** np.rint(log_right)
        self._adjoint_units = 2.0 ** np.rint(log_left)
        self.sign = -1.0 if total(layout.comm, free @ np.sign(diagonal(matrix))) < 0 else 1.0
        self.right = layout.spread(self._state_units)
        alike = self.symmetric and self.sign > 0
        self.left = self.right if alike else self.sign * layout.spread(self._adjoint_units)

    def magnitudes(self, x: Array, adjoint: bool = False) -> Array:
        """Return the size that rounding errors refer to, for each field of a state or an adjoint.

        That is the field's maximum norm, but at least `_SPILL` times that of any field which is
        coupled to it, after converting the units.
        """
        maxima = self._layout.field_maxima(x)
        units = self._adjoint_units if adjoint else self._state_units
        # The units of fields that no block connects cannot be compared.
        largest_coupled = np.where(self._coupled, maxima / units, 0.0).max(axis=1)
        return np.maximum(maxima, _SPILL * largest_coupled * units)

    def _is_symmetric(self, matrix: PETSc.Mat, free: Array) -> bool:
        """Return whether A x = Aᵀx in the free rows up to rounding, for a random x per field."""
        layout = self._layout
        probe = np.random.default_rng(layout.comm.rank).uniform(0.5, 1, len(free))
        skew = False
        for field, unit in enumerate(np.eye(len(layout.fields))):
            x = probe * free * layout.spread(unit)
            gap = free * np.abs(multiply(matrix, x) - multiply(matrix, x, transpose=True))
            rounding = _SKEW * (self.sizes.rows[field] + self.sizes.columns[field])
            skew |= bool((gap > rounding).any())
        return not anywhere(layout.comm, skew)

    def _block_exponents(self, free: Array) -> Array:
        """Return the binary exponent of the median row sum of each block; NaN for an empty one."""
        fields = self._layout.fields
        # Unlike medians, histograms can be summed over the ranks.
        histograms = np.zeros((len(fields), len(fields), len(_EXPONENTS)))
        for f, g in np.ndindex(len(fields), len(fields)):
            sums = self.sizes.rows[g, fields[f]] * free[fields[f]]
            bins = np.frexp(sums[sums > 0])[1] - _EXPONENTS[0]
            histograms[f, g] = np.bincount(bins, minlength=len(_EXPONENTS))
        cumulative = total(self._layout.comm, histograms).cumsum(axis=2)
        row_counts = cumulative[..., -1]
        medians = _EXPONENTS[(2 * cumulative >= row_counts[..., None]).argmax(axis=2)]
        return np.where(row_counts > 0, medians, np.nan)


def _connected(blocks: Mask) -> Mask:
    """Return, for each pair of fields, whether a chain of the marked blocks joins them."""
    neighbours = blocks | blocks.T | np.eye(len(blocks), dtype=bool)
    return np.linalg.matrix_power(neighbours, len(blocks))


@lru_cache(maxsize=64)  # Thousands of time steps have the same few sizes.
def _balancing_exponents(packed: bytes, n: int) -> tuple[Array, Array]:
    """Return log₂ of the factors for the rows and for the columns of n by n blocks.

    `packed` is the array of `_block_exponents`, as bytes, which the cache can hash. Least squares
    on the logarithms removes the units, whatever they were. Some rounds of equilibration then bring
    the largest block of each row and column to 1.
    """
    exponents = np.frombuffer(packed).reshape(n, n)
    # Each block (f, g) that is not empty asks for left[f] + right[g] = -exponents[f, g].
    f, g = np.nonzero(np.isfinite(exponents))
    incidence = np.hstack([np.eye(n)[f], np.eye(n)[g]])
    left, right = np.linalg.lstsq(incidence, -exponents[f, g], rcond=None)[0].reshape(2, n)
    for _ in range(_EQUILIBRATION_ROUNDS):
        scaled = np.nan_to_num(exponents + left[:, None] + right, nan=-np.inf)
        left = left - np.nan_to_num(scaled.max(axis=1), neginf=0.0) / 2
        right = right - np.nan_to_num(scaled.max(axis=0), neginf=0.0) / 2
    return left, right
