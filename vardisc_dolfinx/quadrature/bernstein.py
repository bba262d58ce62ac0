"""Polynomials in Bernstein form on a simplex or a box. Their coefficients bound their values."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, product
from math import comb, factorial, prod

import numpy as np

from ..arrays import Array
from .subdivision import subdivision


@dataclass(frozen=True)
class Sweep:
    """A cell seen as parallel lines over a base of one dimension less.

    Attributes:
        start: The affine map from a base point `[1, b]` to the start of its line.
        end: The same to its end.
        density: The same to the line's share of the volume.
        slope: From coefficients to those of the derivative along the lines.
        faces: From coefficients to those on the base at both ends: `(2, base size, size)`.
        lines: From coefficients to those on the base of each power of the line's parameter.
    """

    start: Array
    end: Array
    density: Array
    slope: Array
    faces: Array
    lines: Array


class Bernstein:
    """The basis of one degree on the reference simplex or box."""

    def __init__(self, tdim: int, simplex: bool, degree: int) -> None:
        self.tdim, self.simplex, self.degree = tdim, simplex, degree
        indices = [
            i for i in product(range(degree + 1), repeat=tdim) if not simplex or sum(i) <= degree
        ]
        self._indices = np.array(indices, dtype=int).reshape(len(indices), tdim)
        self.nodes = self._indices / degree
        self._inverse = np.linalg.inv(self.tabulate(self.nodes))

    @property
    def base(self) -> "Bernstein":
        """The basis on a face."""
        return bernstein(self.tdim - 1, self.simplex, self.degree)

    def tabulate(self, x: Array) -> Array:
        """The basis at points of shape `(m, tdim)`, with shape `(m, size)`."""
        k, columns = self.degree, []
        for index in self._indices.tolist():
            column = np.ones(len(x))
            for axis, i in enumerate(index):
                column *= x[:, axis] ** i
                if not self.simplex:
                    column *= comb(k, i) * (1 - x[:, axis]) ** (k - i)
            if self.simplex:
                rest = k - sum(index)
                column *= (
                    factorial(k)
                    / prod(map(factorial, [*index, rest]))
                    * (1 - x.sum(axis=1)) ** rest
                )
            columns.append(column)
        return np.array(columns).T

    def fit(self, values: Array) -> Array:
        """The matrix that gives coefficients, from one that gives values at the nodes."""
        matrix = self._inverse @ values
        return np.where(np.abs(matrix) < 1e-13, 0.0, matrix)

    @cached_property
    def children(self) -> tuple[Array, Array]:
        """The halved cells: their affine maps from `[1, x]`, and the maps of the coefficients."""
        if self.simplex:
            maps = np.array([_affine(corners) for corners in subdivision(self.tdim, True, 2)])
        else:
            origins = product((0, 1), repeat=self.tdim)
            maps = np.array([np.vstack([origin, np.eye(self.tdim)]) / 2 for origin in origins])
        return maps, np.array([self.fit(self.tabulate(lifted(self.nodes) @ m)) for m in maps])

    @cached_property
    def sweeps(self) -> list[Sweep]:
        """One for the direction of each edge."""
        d, corners = self.tdim, np.vstack([np.zeros(self.tdim), np.eye(self.tdim)])
        sweeps = []
        if self.simplex:
            for i, j in combinations(range(d + 1), 2):
                others = [k for k in range(d + 1) if k not in (i, j)]
                start, end = (_affine(corners[[k, *others]]) for k in (i, j))
                sweeps.append(self._sweep(start, end, d * np.r_[1.0, -np.ones(d - 1)]))
        else:
            for axis in range(1, d + 1):
                face = np.delete(corners, axis, axis=0)
                sweeps.append(
                    self._sweep(_affine(face), _affine(face + corners[axis]), np.eye(d)[0])
                )
        return sweeps

    def _sweep(self, start: Array, end: Array, density: Array) -> Sweep:
        base, t = self.base, np.linspace(0, 1, self.degree + 1)
        points = [lifted(base.nodes) @ ((1 - s) * start + s * end) for s in t]
        slices = np.array([base.fit(self.tabulate(x)) for x in points])
        lines = np.tensordot(np.linalg.inv(np.vander(t, increasing=True)), slices, 1)
        # The derivative's coefficients are the differences of neighbours along the lines.
        step = np.rint(end[0] - start[0])
        neighbours = (self._indices[:, None] + step == self._indices).all(axis=2)
        slope = (neighbours - np.eye(len(neighbours)))[neighbours.any(axis=1)]
        return Sweep(start, end, density, slope, slices[[0, -1]], lines)


@cache
def bernstein(tdim: int, simplex: bool, degree: int) -> Bernstein:
    """The shared basis of this shape and degree."""
    return Bernstein(tdim, simplex, degree)


def lifted(x: Array) -> Array:
    """The rows `[1, x]`, on which an affine map is a matrix."""
    return np.concatenate([np.ones((len(x), 1)), x], axis=1)


def _affine(corners: Array) -> Array:
    """The map that takes the origin and the unit vectors to these corners."""
    return np.vstack([corners[:1], corners[1:] - corners[0]])
