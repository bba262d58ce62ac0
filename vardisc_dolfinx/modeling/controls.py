"""The controls as the user declares them: UFL symbols without degrees of freedom."""

import math
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from ..errors import InputError
from .attributes import Settable
from .data import real_array

# Each amplitude has a dense load, and each component of a field has its own cuts.
MAX_COMPONENTS = 10_000


class ControlSymbol(Settable, ufl.Coefficient):
    """What all kinds of control share. The attributes are read anew by every solve."""

    def __new__(cls, *args: Any, **kwargs: Any) -> "ControlSymbol":
        # UFL's own __new__ takes the first argument for a function space.
        return object.__new__(cls)

    def __init__(
        self,
        msh: mesh.Mesh,
        shape: tuple[int, ...],
        alpha: Any,
        lower: Any,
        upper: Any,
        stationary: bool,
    ) -> None:
        if not isinstance(msh, mesh.Mesh):
            raise InputError(
                f"`msh` must be a dolfinx.mesh.Mesh, not {type(msh).__name__}: a control has no "
                "function space, so pass the mesh itself."
            )
        if math.prod(shape) > MAX_COMPONENTS:
            raise InputError(
                f"`{'shape' if isinstance(self, Control) else 'm'}` gives {math.prod(shape):,} "
                f"components, and the limit is {MAX_COMPONENTS:,}: for a value at each node or "
                "cell, use a scalar vd.Control."
            )
        self._msh, self.alpha, self.lower, self.upper = msh, alpha, lower, upper
        self._stationary = bool(stationary)
        positive(alpha, "alpha")
        # Only UFL reads the element. With degree 0, it would drop the gradient of a field.
        degree = int(isinstance(self, Control))
        element = basix.ufl.element("DG", msh.basix_cell(), degree, shape=shape or None)
        super().__init__(ufl.FunctionSpace(msh.ufl_domain(), element))

    @property
    def msh(self) -> mesh.Mesh:
        """The mesh."""
        return self._msh

    @property
    def stationary(self) -> bool:
        """Whether it was declared to have one value for all times."""
        return self._stationary


class Control(ControlSymbol):
    """A control field with the cost `alpha/2 ‖u - reference‖²` and `lower ≤ u ≤ upper`.

    It acts, and its cost is integrated, where it stands in the state equation: `u*v*dx`,
    `c*u*v*dx(3)`, `u*v*ds(7)`, `inner(u, grad(v))*dx`, `u*y*v*dx`, or in a `dirichletbc`.

    Args:
        msh: The mesh of the state.
        alpha: A positive number, or a `fem.Constant`.
        lower: `None`, a number, a `fem.Constant`, a `fem.Function`, a UFL expression or a
            callable of `x`. A vector control also takes a list, with one for each component.
        upper: As `lower`.
        shape: The shape of the control's values, such as `(2,)` for a force in the plane.
        reference: The control that costs nothing, of the same types as a bound.
        sparsity: The weight of a further cost ‖u‖₁, summed over components; a number or Constant.
        cost_weight: A factor inside the integrals of both costs, positive inside each cell, such
            as `x[0]` for an axisymmetric problem. Norms and the error bound carry it too.
        stationary: In time, whether it has one value for all times, whose cost counts once.
    """

    _settable = ("alpha", "lower", "upper", "reference", "sparsity", "cost_weight")

    def __init__(
        self,
        msh: mesh.Mesh,
        *,
        alpha: Any,
        lower: Any = None,
        upper: Any = None,
        shape: tuple[int, ...] = (),
        reference: Any = 0.0,
        sparsity: Any = 0.0,
        cost_weight: Any = None,
        stationary: bool = False,
    ) -> None:
        if not isinstance(shape, tuple | list) or not all(map(is_count, shape)):
            raise InputError(f"`shape` must be a tuple of positive integers, not {shape!r}.")
        super().__init__(msh, tuple(map(int, shape)), alpha, lower, upper, stationary)
        self.reference, self.sparsity, self.cost_weight = reference, sparsity, cost_weight
        positive(sparsity, "sparsity", or_zero=True)


class Amplitudes(ControlSymbol):
    """`m` real numbers with the cost `alpha/2 Σ (u[i] - reference[i])²` and `lower ≤ u ≤ upper`.

    Each `u[i]` may multiply any term of the state equation, such as `f*v*dx(3)` or `y*v*ds`.

    Args:
        msh: The mesh of the state.
        m: How many there are, up to 10,000.
        alpha: A positive number, or a `fem.Constant`.
        lower: `None`, one number or `m` numbers. Each may be a `fem.Constant`.
        upper: As `lower`.
        reference: The amplitudes that cost nothing, of the same types.
        stationary: As for `Control`.
    """

    _settable = ("alpha", "lower", "upper", "reference")

    def __init__(
        self,
        msh: mesh.Mesh,
        m: int,
        *,
        alpha: Any,
        lower: Any = None,
        upper: Any = None,
        reference: Any = 0.0,
        stationary: bool = False,
    ) -> None:
        if not is_count(m):
            raise InputError(f"`m` must be a positive integer, not {m!r}.")
        super().__init__(msh, (int(m),), alpha, lower, upper, stationary)
        self.reference = reference


def check_controls(u: Any) -> list[ControlSymbol]:
    """The argument `u` as a list."""
    symbols = list(u) if isinstance(u, list | tuple) else [u]
    if not symbols or not all(isinstance(symbol, ControlSymbol) for symbol in symbols):
        raise InputError(
            "`u` must be a vd.Control, vd.Amplitudes or a list of them: a control is no Function."
        )
    if len(set(map(id, symbols))) < len(symbols):
        raise InputError("`u` lists a control twice: list each once.")
    return symbols


def is_count(value: Any) -> bool:
    """Whether `value` is a positive integer."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and bool(value > 0)


def positive(number: Any, name: str, or_zero: bool = False) -> float:
    """The present value of a number or Constant that must be positive and finite."""
    number = number.value if isinstance(number, fem.Constant) else number
    if not isinstance(number, ufl.core.expr.Expr) and number is not None:
        value = real_array(number, name)
        if not value.ndim and (0 < value < np.inf or (or_zero and value == 0)):
            return float(value)
    raise InputError(
        f"`{name}` is {number}: give {'zero or ' * or_zero}a positive, finite number or Constant."
    )
