"""The inner product R in which steps are measured, and which preconditions CG.

It is the Hessian of the controls' own cost: alpha times the mass matrix, plus that of a cost on
their gradient. The reduced Hessian is then R plus a compact part, so the mesh does not matter. A
component that has no such cost gets a multiple of the mass matrix from its measured curvature.
So R has the unit of the cost for each component, whatever the units of the controls are.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...arrays import UNBOUNDED, Array, Indices, Mask
from ...linalg.defaults import Traits, solver_plan
from ...linalg.ksp import CheckedKSP
from ...linalg.matrices import (
    absolute,
    add_diagonal,
    diagonal,
    multiply,
    new_reference,
    scaled,
    submatrix,
)
from ...linalg.options import Defaults, Options
from ...linalg.scope import Scope
from ...parallel import anywhere, dot, largest, total
from .reduced_cost import Point

# The most Hessian products that measure the curvature of the components at one point.
_PROBES = 8
# With more components, so many random loads give their sizes relative to each other.
_SAMPLES = 4
# This share of its diagonal keeps R regular, as where facets see only some nodes of a cell.
_REGULAR = 1e-10
# A mass matrix needs no factors.
_FOR_MASS: Defaults = {"ksp_type": "cg", "pc_type": "jacobi"}
_ACCURACY: Defaults = {"ksp_rtol": 1e-10, "ksp_atol": 0.0}
# The most sets that the active set method tries.
_SETS = 50


class Descent(NamedTuple):
    """A step that is steepest in R within the bounds, and the coefficients that it leaves free."""

    direction: Array
    free: Mask


class Metric:
    """R at one point. It keeps the solver for the last set of free coefficients."""

    def __init__(self, point: Point, options: Options) -> None:
        self._comm = point.space.comm
        self._options = options.below("metric_")
        self._solver_scope = Scope()
        self._free: Mask | None = None
        self._matrix = _new_matrix(point)
        self.diagonal = diagonal(self._matrix)
        self._factors = 1 / np.sqrt(self.diagonal)
        self._scaled = scaled(self._matrix, self._factors, self._factors)
        self._scope = Scope(self._matrix, self._scaled, self._solver_scope)
        self._smooths, self._tdim = point.derivatives.smoothing is not None, point.space.tdim

    def __call__(self, x: Array) -> Array:
        """Return R x."""
        return multiply(self._matrix, x)

    def norm(self, x: Array) -> float:
        """Return (xᵀR x)^½."""
        return math.sqrt(abs(dot(self._comm, x, self(x))))

    def solve(self, load: Array, free: Mask) -> Array:
        """Return the x that solves R x = load in the `free` rows, and is zero in the others."""
        if self._free is None or anywhere(self._comm, (free != self._free).any()):
            self._solver_scope.destroy()
            self._solver, self._free = self._new_solver(np.flatnonzero(free)), free
        b, x = (self._factors * load)[free], np.zeros(len(load))
        if size := largest(self._comm, b):
            x[free] = size * self._solver.solve_unchecked(b / size)
        return self._factors * x

    def _new_solver(self, rows: Indices) -> CheckedKSP:
        """Return the solver for these rows and columns of the scaled R."""
        matrix = self._solver_scope.own(submatrix(self._scaled, rows, rows))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        defaults = _FOR_MASS
        if self._smooths:
            traits = Traits(self._tdim, matrix.size[0], self._comm.size, True, True, True, True)
            defaults = solver_plan(traits, self._options).candidates[0]
        solver = CheckedKSP(
            self._comm,
            self._options,
            defaults | _ACCURACY,
            new_matrix=lambda _transpose, _for_multigrid: new_reference(matrix),
            product=partial(multiply, matrix),
            symmetric=True,
            pooled=False,
        )
        return self._solver_scope.own(solver)

    def steepest(self, gradient: Array, at_lower: Mask, at_upper: Mask) -> Descent:
        """Return the d that minimizes gradientᵀd + ½ dᵀR d and leaves no bound that it is at.

        That is -R⁻¹ gradient without bounds. With them it is an obstacle problem, which the
        primal-dual active set method solves without a PDE solve. It frees a whole region of a
        smooth control at once, where the gradient's signs would free one layer of nodes.
        """

        def held_by(force: Array) -> Mask:
            return (at_lower & at_upper) | (at_lower & (force < 0)) | (at_upper & (force > 0))

        held = held_by(-gradient)
        for _ in range(_SETS):
            free = ~held
            d = self.solve(-gradient, free)
            held = held_by(np.where(free, d, -gradient - self(d)))
            if not anywhere(self._comm, (held == free).any()):
                break
        return Descent(np.where(held, 0.0, d), free)

    def destroy(self) -> None:
        """Free the matrix and its solver."""
        self._scope.destroy()


def _new_matrix(point: Point) -> PETSc.Mat:
    """Return R as a new matrix."""
    space, smoothing = point.space, point.derivatives.smoothing
    masses, weights = diagonal(space.mass), space.alpha.copy()
    if smoothing is not None:
        # J_xx may vanish on constants. They get about its next eigenvalue.
        stiffness = _sums(point, abs(diagonal(smoothing))) / space.nodes ** (2 / space.tdim)
        weights += _ratio(stiffness, _sums(point, masses))[space.components]
        weights += _ratio(_concavity(point), masses)
    unweighted = (_sums(point, weights) == 0) | (space.nodes == 1)
    if unweighted.any():
        weights += _curvatures(point, unweighted, weights)[space.components]

    matrix = scaled(space.mass, np.sqrt(weights), np.sqrt(weights))
    if smoothing is not None:
        matrix.axpy(1.0, smoothing, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        if not _seems_definite(matrix, point):
            with Scope() as scope:
                row_sums = multiply(scope.own(absolute(matrix)), np.ones(len(masses)))
            add_diagonal(matrix, row_sums - 2 * np.minimum(diagonal(matrix), 0.0))
    # A node outside the control's region has no mass.
    entries = diagonal(matrix)
    typical = _ratio(_sums(point, entries), _sums(point, np.sign(entries)))[space.components]
    has_none = entries <= _REGULAR**2 * typical
    add_diagonal(matrix, np.where(has_none, typical + (typical == 0), _REGULAR * entries))
    return matrix


def _concavity(point: Point) -> Array:
    """Return for each node of a field by how much the term of order 0 in L_xx is negative.

    With that in R, the steps are shortest where the model bends down most, as a cubed density does.
    """
    space, result = point.space, np.zeros(len(point.x))
    for component in np.flatnonzero(space.nodes > 1):
        own = space.components == component
        result -= own * np.minimum(point.derivatives.second(1.0 * own), 0.0)
    return result


def _seems_definite(matrix: PETSc.Mat, point: Point) -> bool:
    """Return whether no negative curvature shows: on the diagonal, along x, and along 1."""
    comm, vectors = point.space.comm, (point.x, np.ones(len(point.x)))
    negative = anywhere(comm, (diagonal(matrix) < 0).any())
    return not negative and all(dot(comm, x, multiply(matrix, x)) >= 0 for x in vectors)


def _curvatures(point: Point, wanted: Mask, weights: Array) -> Array:
    """Return for the `wanted` components the reduced cost's curvature, per mass; else zero.

    It is measured along the gradient. The other components have the `weights`, which may lie far
    below their curvature. The result then lies as far below, so that all move at one pace.
    """
    space = point.space
    masses = diagonal(space.mass)
    direction = point.movable * _ratio(point.gradient, masses)
    is_zero = _sums(point, masses * direction**2) == 0
    direction = np.where(is_zero[space.components], 1.0, direction)
    direction /= np.sqrt(_sums(point, masses * direction**2))[space.components]

    numbers = np.flatnonzero(wanted)
    sizes = _sensitivities(point) if len(numbers) > _PROBES else np.ones(len(wanted))
    result = np.zeros(len(wanted))
    for group in np.array_split(numbers, min(len(numbers), _PROBES)):
        factors = np.zeros(len(wanted))
        factors[group] = _ratio(np.ones(len(group)), np.sqrt(sizes[group]))
        product = point.hessian(factors[space.components] * direction)
        result[group] = sizes[group] * product.size / len(group)

    # A component on which the cost depends linearly may cross its range, or double, in one step.
    widths = space.upper - space.lower
    ranges = np.where(widths < UNBOUNDED, widths, abs(point.x))
    reach = np.sqrt(_sums(point, masses * ranges**2))
    slopes = abs(_sums(point, point.gradient * direction))
    linear = slopes / np.where(reach > 0, reach, 1.0)
    result = np.where(result > 0, result, np.where(linear > 0, linear, 1.0))

    if not wanted.all():
        others = direction * ~wanted[space.components]
        own = dot(space.comm, weights * masses, others**2)
        if point.derivatives.smoothing is not None:
            own += abs(dot(space.comm, others, multiply(point.derivatives.smoothing, others)))
        result /= max(point.hessian(others).size / own, 1.0)
    return wanted * result


def _sensitivities(point: Point) -> Array:
    """Return for each component about the square of its load in the scaled state equation."""
    model, space = point.model, point.space
    operator = model.hierarchy().operator
    left, _ = operator.scaling_factors
    random, squares = np.random.default_rng(space.comm.rank), np.zeros(len(point.x))
    for _ in range(_SAMPLES):
        adjoint = operator.free * left * random.standard_normal(len(left))
        squares += point.derivatives.transposed(adjoint, model.zeros()) ** 2
    return _sums(point, _ratio(squares, diagonal(space.mass)))


def _sums(point: Point, values: Array) -> Array:
    """Return the sum of the values over the coefficients of each component."""
    space = point.space
    return total(space.comm, np.bincount(space.components, values, len(space.nodes)))


def _ratio(a: Array, b: Array) -> Array:
    """Return a / b, and zero where b is."""
    return np.divide(a, b, out=np.zeros(len(a)), where=b > 0)
