"""Polynomials in Bernstein form on a simplex or a box. Their coefficients bound their values."""

from functools import cache, cached_property
from itertools import combinations, product
from math import factorial, prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices
from .subdivision import subdivision


class Sweeps(NamedTuple):
    """A cell seen as parallel lines over a base of one dimension less, for each of S directions.

    Attributes:
        start: The affine maps from a base point `[1, b]` to the start of its line.
        along: The same to the line's vector.
        density: The same to the line's share of the volume.
        neighbours: Pairs of coefficients whose differences are those of the slope along the lines.
        faces: From coefficients to those on the base at both ends: `(S, 2, base size, size)`.
        lines: From coefficients to those on the base of each power of the line's parameter.
    """

    start: Array
    along: Array
    density: Array
    neighbours: Indices
    faces: Array
    lines: Array


class Products(NamedTuple):
    """How to build a basis from the variables x, y, z, 1 - x, 1 - y, 1 - z and 1 - x - y - z.

    Product 0 is 1, and product k is an earlier one times a variable: `steps[k]` names both. The
    last products, times `factors`, are the basis.
    """

    steps: Indices
    factors: Array


class Bernstein:
    """The basis of one degree on the reference simplex or box."""

    def __init__(self, tdim: int, simplex: bool, degree: int) -> None:
        self.tdim, self.simplex, self.degree = tdim, simplex, degree
        indices = [
            i for i in product(range(degree + 1), repeat=tdim) if not simplex or sum(i) <= degree
        ]
        self._indices = np.array(indices, dtype=int).reshape(len(indices), tdim)
        self.nodes = self._indices / degree if degree else np.zeros((1, tdim))
        self._inverse = np.linalg.inv(self.tabulate(self.nodes))

    @property
    def base(self) -> "Bernstein":
        """The basis on a face."""
        return bernstein(self.tdim - 1, self.simplex, self.degree)

    @cached_property
    def products(self) -> Products:
        """The basis as a chain of multiplications."""
        k, words, factors = self.degree, [], []
        for index in self._indices.tolist():
            rest = [0, 0, 0, k - sum(index)] if self.simplex else [k - i for i in index]
            powers = [*index, *[0] * (3 - self.tdim), *rest]
            words.append(tuple(v for v, power in enumerate(powers) for _ in range(power)))
            factors.append(
                factorial(k) ** (1 if self.simplex else self.tdim) / prod(map(factorial, powers))
            )
        stems = sorted(
            {word[:n] for word in words for n in range(len(word))}, key=lambda w: (len(w), w)
        )
        number = {word: n for n, word in enumerate([*stems, *words])}
        steps = [(number[word[:-1]], word[-1]) if word else (0, 0) for word in number]
        return Products(np.array(steps, dtype=np.int64), np.array(factors))

    def tabulate(self, x: Array) -> Array:
        """The basis at points of shape `(m, tdim)`, with shape `(m, size)`."""
        x = np.pad(x, ((0, 0), (0, 3 - self.tdim))).T
        variables, table = [*x, *(1 - x), 1 - x.sum(axis=0)], [np.ones(x.shape[1])]
        for earlier, variable in self.products.steps[1:]:
            table.append(table[earlier] * variables[variable])
        return np.transpose(table[-len(self.nodes) :]) * self.products.factors

    def fit(self, values: Array) -> Array:
        """The matrix that gives coefficients, from one that gives values at the nodes."""
        matrix = self._inverse @ values
        return np.where(np.abs(matrix) < 1e-13, 0.0, matrix)

    @cached_property
    def children(self) -> tuple[Array, Array]:
        """The halved cells: their maps from `[1, x, y, z]`, and those of the coefficients."""
        if self.simplex:
            maps = np.array([_affine(corners) for corners in subdivision(self.tdim, True, 2)])
        else:
            origins = product((0, 1), repeat=self.tdim)
            maps = np.array([np.vstack([origin, np.eye(self.tdim)]) / 2 for origin in origins])
        transfers = np.array([self.fit(self.tabulate(lifted(self.nodes) @ m)) for m in maps])
        return np.pad(maps, ((0, 0), (0, 3 - self.tdim), (0, 3 - self.tdim))), transfers

    @cached_property
    def sweeps(self) -> Sweeps:
        """Along the direction of each edge."""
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
        return Sweeps(*(np.ascontiguousarray(each) for each in zip(*sweeps, strict=True)))

    def _sweep(self, start: Array, end: Array, density: Array) -> tuple[Any, ...]:
        base, t = self.base, np.linspace(0, 1, self.degree + 1)
        points = [lifted(base.nodes) @ ((1 - s) * start + s * end) for s in t]
        slices = np.array([base.fit(self.tabulate(x)) for x in points])
        lines = np.tensordot(np.linalg.inv(np.vander(t, increasing=True)), slices, 1)
        # The derivative's coefficients are the differences of neighbours along the lines.
        step = np.rint(end[0] - start[0])
        neighbours = (self._indices[:, None] + step == self._indices).all(axis=2)
        return start, end - start, density, np.argwhere(neighbours), slices[[0, -1]], lines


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
