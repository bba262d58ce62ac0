"""Polynomials in Bernstein form on a simplex or a box. Their coefficients bound their values.

An affine map is stored as a matrix A that acts on rows: x goes to `[1, x] @ A`.
"""

from functools import cache, cached_property
from itertools import combinations, product
from math import factorial, prod
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from .subdivision import subdivision

# The variables of `Products`.
VARIABLE_COUNT = 7
# An entry of a change of basis that is smaller than this is a zero, spoilt by rounding.
_ZERO_TOLERANCE = 1e-13


class Lines(NamedTuple):
    """A cell seen as parallel lines over a *base* of one dimension less, for several directions.

    The lines of one direction are parallel to an edge, and run from one face to another. The first
    axis of each array is the direction, and the shapes below are those of the other axes.

    Attributes:
        start: The affine map from a point of the base to the start of its line: `(tdim, tdim)`.
        along: The same to the vector from the line's start to its end.
        jacobian: The same to the line's weight in an integral over the cell: `(tdim,)`. Its mean
            over the base is 1.
        neighbours: Pairs (i, j) of coefficients c. Up to a factor, the differences c_j - c_i are
            the coefficients of the slope along the lines: `(pairs, 2)`.
        faces: The matrices from a polynomial's coefficients to those of its values at the starts
            and at the ends of the lines, as polynomials on the base: `(2, base size, size)`.
        powers: The same to the factors of the powers of the lines' parameter, which runs from
            0 to 1: `(degree + 1, base size, size)`.
    """

    start: Array
    along: Array
    jacobian: Array
    neighbours: Indices
    faces: Array
    powers: Array


class Products(NamedTuple):
    """How to build a basis from the *variables* x, y, z, 1 - x, 1 - y, 1 - z and 1 - x - y - z.

    Attributes:
        steps: Product 0 is 1, and product k is product `steps[k, 0]` times variable `steps[k, 1]`.
        factors: The last products, times these multinomial coefficients, are the Bernstein basis.
    """

    steps: Indices
    factors: Array


class Bernstein:
    """The Bernstein basis of one degree on the reference simplex or box.

    Attributes:
        nodes: The equispaced points, one for each basis function, of shape `(size, tdim)`.
    """

    def __init__(self, tdim: int, simplex: bool, degree: int) -> None:
        self.tdim = tdim
        self.simplex = simplex
        self.degree = degree
        indices = [
            i for i in product(range(degree + 1), repeat=tdim) if not simplex or sum(i) <= degree
        ]
        # For each basis function, its powers of x, y and z.
        self._indices = np.array(indices, dtype=int).reshape(len(indices), tdim)
        self.nodes = self._indices / degree if degree else np.zeros((1, tdim))
        self._from_values = np.linalg.inv(self.tabulate(self.nodes))

    @property
    def base(self) -> "Bernstein":
        """The basis on a face."""
        return bernstein(self.tdim - 1, self.simplex, self.degree)

    @cached_property
    def products(self) -> Products:
        """The basis as a chain of multiplications."""
        # A *word* lists the variables of a product, each as often as its power.
        words = []
        factors = []
        numerator = factorial(self.degree) ** (1 if self.simplex else self.tdim)
        for index in self._indices.tolist():
            powers = self._powers_of_variables(index)
            words.append(tuple(v for v, power in enumerate(powers) for _ in range(power)))
            factors.append(numerator / prod(map(factorial, powers)))
        # The products are the words' beginnings, from the shortest on, and then the words.
        beginnings = {word[:n] for word in words for n in range(len(word))}
        ordered = [*sorted(beginnings, key=lambda word: (len(word), word)), *words]
        number = {word: n for n, word in enumerate(ordered)}
        steps = [(number[word[:-1]], word[-1]) if word else (0, 0) for word in ordered]
        return Products(np.array(steps, dtype=np.int64), np.array(factors))

    def _powers_of_variables(self, index: list[int]) -> list[int]:
        """Return the powers of all variables in a basis function, given those of x, y and z."""
        powers = [0] * VARIABLE_COUNT
        powers[: self.tdim] = index
        if self.simplex:
            powers[6] = self.degree - sum(index)
        else:
            powers[3 : 3 + self.tdim] = [self.degree - i for i in index]
        return powers

    def tabulate(self, x: Array) -> Array:
        """Return the basis at points of shape `(m, tdim)`, with shape `(m, size)`."""
        x = np.pad(x, ((0, 0), (0, 3 - self.tdim))).T
        variables = [*x, *(1 - x), 1 - x.sum(axis=0)]
        table = [np.ones(x.shape[1])]
        for earlier, variable in self.products.steps[1:]:
            table.append(table[earlier] * variables[variable])
        return np.transpose(table[-len(self.nodes) :]) * self.products.factors

    def fit(self, values: Array) -> Array:
        """Return the coefficients of polynomials, given their values at `nodes` in columns.

        For the values of another basis, this is the change from that basis to ours.
        """
        matrix = self._from_values @ values
        return np.where(np.abs(matrix) < _ZERO_TOLERANCE, 0.0, matrix)

    @cached_property
    def children(self) -> tuple[Array, Array]:
        """The 2^tdim cells that halving all edges gives, as two arrays.

        The first has each child's affine map from `[1, x, y, z]` into the cell, of shape `(4, 3)`.
        The second has its matrix from a polynomial's coefficients to those on the child.
        """
        if self.simplex:
            maps = np.array([_affine(corners) for corners in subdivision(self.tdim, True, 2)])
        else:
            origins = product((0, 1), repeat=self.tdim)
            maps = np.array([np.vstack([origin, np.eye(self.tdim)]) / 2 for origin in origins])
        transfers = np.array([self.fit(self.tabulate(_lifted(self.nodes) @ m)) for m in maps])
        return np.pad(maps, ((0, 0), (0, 3 - self.tdim), (0, 3 - self.tdim))), transfers

    @cached_property
    def lines(self) -> Lines:
        """The lines along each edge of a simplex, or along each axis of a box."""
        tdim = self.tdim
        corners = np.vstack([np.zeros(tdim), np.eye(tdim)])
        families = []
        if self.simplex:
            # The lines shrink towards the corners that their edge does not touch.
            jacobian = tdim * np.r_[1.0, -np.ones(tdim - 1)]
            for i, j in combinations(range(tdim + 1), 2):
                others = [k for k in range(tdim + 1) if k not in (i, j)]
                start = _affine(corners[[i, *others]])
                end = _affine(corners[[j, *others]])
                families.append(self._lines_between(start, end, jacobian))
        else:
            jacobian = np.eye(tdim)[0]  # The constant 1.
            for axis in range(1, tdim + 1):
                face = np.delete(corners, axis, axis=0)
                start = _affine(face)
                end = _affine(face + corners[axis])
                families.append(self._lines_between(start, end, jacobian))
        return Lines._make(np.ascontiguousarray(each) for each in zip(*families, strict=True))

    def _lines_between(self, start: Array, end: Array, jacobian: Array) -> Lines:
        """Return the `Lines` of one direction, without that axis, given the maps to their ends."""
        base = self.base
        # Restrict the basis to cross-sections of the lines, and interpolate between these.
        parameters = np.linspace(0, 1, self.degree + 1)
        points = [_lifted(base.nodes) @ ((1 - s) * start + s * end) for s in parameters]
        sections = np.array([base.fit(self.tabulate(x)) for x in points])
        powers = np.tensordot(np.linalg.inv(np.vander(parameters, increasing=True)), sections, 1)
        # The derivative's coefficients are the differences of neighbours along the lines.
        step = np.rint(end[0] - start[0])
        are_neighbours = (self._indices[:, None] + step == self._indices).all(axis=2)
        return Lines(
            start=start,
            along=end - start,
            jacobian=jacobian,
            neighbours=np.argwhere(are_neighbours),
            faces=sections[[0, -1]],
            powers=powers,
        )


@cache
def bernstein(tdim: int, simplex: bool, degree: int) -> Bernstein:
    """Return the shared basis of this shape and degree."""
    return Bernstein(tdim, simplex, degree)


def _lifted(x: Array) -> Array:
    """Return the rows `[1, x]`, on which an affine map is a matrix."""
    return np.concatenate([np.ones((len(x), 1)), x], axis=1)


def _affine(corners: Array) -> Array:
    """Return the affine map that takes the origin and the unit vectors to these corners."""
    return np.vstack([corners[:1], corners[1:] - corners[0]])
