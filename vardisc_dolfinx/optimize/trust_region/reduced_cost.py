"""The reduced cost j(x) = J(y(x), x) + the controls' own cost, of the controls' coefficients x.

With the Lagrangian L = j - F(y, x; p), the gradient is L_x at the adjoint p. The Hessian takes δx
to Bᵀδp + L_xy δy + L_xx δx, where B = -F_x, K δy = B δx and Kᵀδp = M δy + L_yx δx.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...arrays import EPS, Array, Indices, Mask
from ...controls.combined import ControlMap
from ...errors import ConvergenceError, InputError
from ...parallel import dot, largest
from ..iterate import Direction, Iterate
from ..model import Model, NonlinearModel
from ..verify import RESIDUAL_TOLERANCE

# The most corrections of an adjoint. Each gains at least three digits.
_REFINEMENTS = 6


class Derivatives(Protocol):
    """The derivatives of the Lagrangian by the coefficients, at one point.

    Attributes:
        gradient: L_x.
        smoothing: J_xx, if `J` holds a derivative or a jump of a control; else `None`.
    """

    gradient: Array
    smoothing: PETSc.Mat | None

    def loads(self, dx: Array) -> tuple[Array, Array]:
        """Return B δx and L_yx δx."""

    def transposed(self, adjoint: Array, state: Array) -> Array:
        """Return Bᵀδp + L_xy δy."""

    def second(self, dx: Array) -> Array:
        """Return L_xx δx."""


class CoefficientSpace(Protocol):
    """The coefficients x of all controls at all times. A vector holds the owned ones.

    Attributes:
        comm: The ranks.
        tdim: The dimension of the mesh.
        lower: The lower bound of each.
        upper: The upper bound of each.
        mass: The matrix of the controls' norm.
        alpha: For each, the weight of that norm in the own cost.
        components: For each, the number of its scalar component. Each has one physical unit.
        nodes: For each component, its coefficients at one time on all ranks. An amplitude has 1.
    """

    comm: MPI.Comm
    tdim: int
    lower: Array
    upper: Array
    mass: PETSc.Mat
    alpha: Array
    components: Indices
    nodes: Indices

    def stand_ins(self, x: Array) -> Array:
        """Return the coefficients as the forms take them."""

    def own_cost(self, x: Array) -> float:
        """Return the controls' own cost."""

    def derivatives(self, x: Array, state: Array, adjoint: Array) -> Derivatives:
        """Return the derivatives at a whole state and its adjoint."""

    def control_map(self, x: Array, bound: float) -> ControlMap:
        """Return the map that gives these controls, and this error bound, for every adjoint."""


class Product(NamedTuple):
    """The Hessian times δx, and the change δy of the state.

    Attributes:
        size: The sum of the absolute terms of δxᵀH δx, which does not vanish by chance.
    """

    vector: Array
    state: Array
    size: float


@dataclass(frozen=True, eq=False)
class Point:
    """Coefficients x, with the reduced cost there. It is valid until the model moves.

    Attributes:
        rounding: The error of `value`, and of the values nearby.
        state: The whole state.
    """

    x: Array
    value: float
    rounding: float
    state: Array
    adjoint: Array
    derivatives: Derivatives
    model: Model
    space: CoefficientSpace

    @property
    def gradient(self) -> Array:
        """j'(x)."""
        return self.derivatives.gradient

    @property
    def movable(self) -> Mask:
        """Which coefficients are not held at a bound by the gradient."""
        at_lower, at_upper = self.x <= self.space.lower, self.x >= self.space.upper
        held = (at_lower & (self.gradient > 0)) | (at_upper & (self.gradient < 0))
        return ~(held | (at_lower & at_upper))

    def hessian(self, dx: Array) -> Product:
        """Return j''(x) δx. It costs two solves."""
        model, derivatives = self.model, self.derivatives
        load, cross = derivatives.loads(dx)
        state = model.solve(load)
        of_state, second = model.hessian(state), derivatives.second(dx)
        terms = (state, of_state), (2 * state, cross), (dx, second)
        size = sum(abs(dot(model.comm, a, b)) for a, b in terms)
        adjoint = model.solve_adjoint(of_state + cross)
        return Product(derivatives.transposed(adjoint, state) + second, state, size)

    def with_model(self, model: Model) -> "Point":
        """Return the point whose Hessian has the M of another model."""
        return replace(self, model=model)

    def iterate(self, bound: float) -> Iterate:
        """Return the point as an `Iterate` with this error bound."""
        zeros = self.model.zeros()
        iterate = Iterate(self.model, self.space.control_map(self.x, bound), zeros, self.adjoint)
        return iterate.with_residual(Direction(zeros, zeros))


class Trial(NamedTuple):
    """Coefficients, their cost and the change of the state. A failure has an infinite cost."""

    x: Array
    value: float
    change: Array


class ReducedCost:
    """Evaluates j, and moves the model to the points that are accepted."""

    def __init__(self, model: NonlinearModel, space: CoefficientSpace) -> None:
        self._model = model
        self._space = space

    def start(self, x: Array) -> Point:
        """Solve the state equation from the first guess, and return the point."""
        self._model.start(self._space.stand_ins(x))
        return self._point(x)

    def trial(self, x: Array, guess: Array) -> Trial:
        """Return j(x), given a guess of the change of the state. Only `accept` may follow."""
        model = self._model
        change = model.solve_state(self._space.stand_ins(x), guess)
        if change is None:
            return Trial(x, math.inf, guess)
        try:
            return Trial(x, model.cost(change) + self._space.own_cost(x), change)
        except InputError:  # J is not finite there.
            return Trial(x, math.inf, guess)

    def accept(self, trial: Trial) -> Point:
        """Move the model to a trial, and return its point."""
        try:
            self._model.move(trial.change, self._space.stand_ins(trial.x))
            return self._point(trial.x)
        except InputError as error:
            raise ConvergenceError(
                f"A derivative fails at a control that the iteration has reached ({error}) Keep "
                "the control away from such values, by `lower` and `upper`."
            ) from None

    def restore(self, point: Point) -> Point:
        """Move the model back to a point, and return it."""
        change = point.state - self._model.linearization_point
        return self.accept(Trial(point.x, point.value, change))

    def _point(self, x: Array) -> Point:
        model, quadratic = self._model, self._model.quadratic
        state, zeros = model.linearization_point, quadratic.zeros()
        adjoint = quadratic.solve_adjoint(model.cost_gradient)
        model.update_hessian(adjoint)
        sizes = quadratic.term_sizes(zeros, abs(adjoint))
        adjoint = _refined(quadratic, adjoint, sizes.adjoint_equation)
        cost, own_cost = model.cost(zeros), self._space.own_cost(x)
        # The adjoint turns the rounding of the state equation into that of the cost.
        terms = np.r_[adjoint * sizes.state_equation, model.cost_gradient * state]
        of_state = dot(quadratic.comm, abs(terms), np.ones(len(terms)))
        rounding = EPS * (100 * (abs(cost) + own_cost) + of_state)
        derivatives = self._space.derivatives(x, state, adjoint)
        return Point(
            x, cost + own_cost, rounding, state, adjoint, derivatives, quadratic, self._space
        )


def _refined(model: Model, adjoint: Array, sizes: Array) -> Array:
    """Return the adjoint after iterative refinement, given the sizes of its equation's terms."""
    free, last = model.hierarchy().operator.free, math.inf
    for _ in range(_REFINEMENTS):
        residual = free * model.adjoint_residual(adjoint, model.zeros())
        relative = largest(model.comm, residual / np.maximum(sizes, 1e-300))
        if relative <= RESIDUAL_TOLERANCE / 100 or relative > last / 10:
            break
        adjoint, last = adjoint + model.solve_adjoint(residual), relative
    return adjoint
