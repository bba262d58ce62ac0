"""The controls as the user declares them: UFL symbols that hold no values."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, ClassVar, Self

import basix.ufl
import ufl
from dolfinx import fem, mesh

from ..aliases import FieldData, NumberData, ScalarData
from ..errors import InputError, WrongAttribute
from ..spatial.components import components
from .arguments import synchronize
from .attributes import Settable
from .data import is_count, positive

# Each amplitude has a dense load, and each component of a field has its own cuts.
MAX_COMPONENTS = 10_000


# FFCx knows a terminal by its first base. With another, it fails before `__getattr__` can explain.
class ControlSymbol(ufl.Coefficient, Settable):
    """The base of `Control` and `Amplitudes`. Every solve reads `alpha` and the bounds anew."""

    # The argument that sets the number of components, for messages.
    _size_argument: ClassVar[str]
    # The degree of the symbol's element. Only UFL reads it: it does not discretize the control.
    _symbol_degree: ClassVar[int]

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        # UFL's own __new__ takes the first argument for a function space.
        return object.__new__(cls)

    def __init__(
        self,
        msh: mesh.Mesh,
        shape: tuple[int, ...],
        alpha: ScalarData,
        lower: FieldData,
        upper: FieldData,
        stationary: bool,
        space: fem.FunctionSpace | None = None,
    ) -> None:
        if not isinstance(msh, mesh.Mesh):
            raise InputError(
                f"`msh` must be a dolfinx.mesh.Mesh, not {type(msh).__name__}: pass the mesh "
                "itself, and for a discretized control its function space as `space=`."
            )
        synchronize(msh.comm, alpha=alpha, **{self._size_argument: shape})
        if space is not None and space.mesh._cpp_object is not msh._cpp_object:
            raise InputError("`space` is on another mesh than `msh`: pass `space.mesh` as `msh`.")
        if math.prod(shape) > MAX_COMPONENTS:
            raise InputError(
                f"`{self._size_argument}` gives {math.prod(shape):,} "
                f"components, and the limit is {MAX_COMPONENTS:,}: for a value at each node or "
                "cell, use a scalar vd.Control."
            )
        self._msh = msh
        self.alpha: ScalarData = alpha
        self.lower: FieldData = lower
        self.upper: FieldData = upper
        self._stationary = bool(stationary)
        self._space = space
        positive(alpha, "alpha", or_zero=True)
        cell = msh.basix_cell()
        element = basix.ufl.element("DG", cell, self._symbol_degree, shape=shape or None)
        super().__init__(ufl.FunctionSpace(msh.ufl_domain(), element) if space is None else space)

    @property
    def msh(self) -> mesh.Mesh:
        """The mesh on which the control was declared."""
        return self._msh

    @property
    def stationary(self) -> bool:
        """Whether it was declared to have one value for all times."""
        return self._stationary

    if not TYPE_CHECKING:  # The type checker would take every misspelt name for an attribute.

        def __getattr__(self, name: str) -> object:
            """Explain an attribute that only a Function has. `fem.form` asks for the first."""
            if name in ("_cpp_object", "x", "function_space", "interpolate", "eval"):
                raise WrongAttribute(
                    f"This {type(self).__name__} is a symbol without values, so DOLFINx cannot use "
                    "it: for the state and the cost of a given control, call "
                    "problem.evaluate(control). For a form of your own, put a Function in its "
                    "place, as by ufl.replace(form, {u: solution.control.l2_projection})."
                )
            return object.__getattribute__(self, name)


class Control(ControlSymbol):
    """A control field with the cost `alpha/2 ‖u - reference‖²` and `lower ≤ u ≤ upper`.

    It acts, and its cost is integrated, where it stands in the state equation: `u*v*dx`,
    `c*u*v*dx(3)`, `u*v*ds(7)`, `inner(u, grad(v))*dx`, `u*y*v*dx`, or in a `dirichletbc`.
    By default it is not discretized, and `F` must be linear in it. With `space` it may stand
    wherever a Function may: `exp(u)`, `u**3`, or `grad(u)` in `J`.

    Args:
        msh: The mesh of the state.
        alpha: A positive number, or a `fem.Constant`. With `space` it may be 0.
        lower: `None`, a number, a `fem.Constant`, a `fem.Function`, a UFL expression or a
            callable of `x`. A vector control also takes a list, with one for each component.
        upper: As `lower`.
        shape: The shape of the control's values, such as `(2,)` for a force in the plane.
        reference: The control that costs nothing, of the same types as a bound.
        sparsity: The weight of a further cost ‖u‖₁, summed over components; a number or Constant.
        cost_weight: A factor inside the integrals of both costs, positive inside each cell, such
            as `x[0]` for an axisymmetric problem. Norms and the error bound carry it too.
        stationary: In time, whether it has one value for all times, whose cost counts once.
        space: A Lagrange or DG space on `msh`, in which the control is discretized. It also
            gives the `shape`.
    """

    _settable = ("alpha", "lower", "upper", "reference", "sparsity", "cost_weight")
    _size_argument = "shape"
    _symbol_degree = 1  # With degree 0, UFL would drop the gradient of the field.

    def __init__(
        self,
        msh: mesh.Mesh,
        *,
        alpha: ScalarData,
        lower: FieldData = None,
        upper: FieldData = None,
        shape: tuple[int, ...] = (),
        reference: FieldData = 0.0,
        sparsity: ScalarData = 0.0,
        cost_weight: FieldData = None,
        stationary: bool = False,
        space: fem.FunctionSpace | None = None,
    ) -> None:
        if not isinstance(shape, tuple | list) or not all(map(is_count, shape)):
            raise InputError(f"`shape` must be a tuple of positive integers, not {shape!r}.")
        shape = tuple(map(int, shape))
        if space is not None:
            _check_space(space, shape)
        super().__init__(msh, shape, alpha, lower, upper, stationary, space)
        self.reference: FieldData = reference
        self.sparsity: ScalarData = sparsity
        self.cost_weight: FieldData = cost_weight
        self.check_cost()

    @property
    def space(self) -> fem.FunctionSpace | None:
        """The space of a discretized control; `None` if it is not discretized."""
        return self._space

    def check_cost(self) -> None:
        """Raise unless the present `alpha` and `sparsity` suit this kind of control."""
        has_alpha = positive(self.alpha, "alpha", or_zero=True) > 0
        is_sparse = positive(self.sparsity, "sparsity", or_zero=True) > 0
        if self._space is None and not has_alpha:
            raise InputError(
                "`alpha` is 0, but a control that is not discretized is clip(-p/alpha): give a "
                "positive number or Constant, or discretize the control with `space=`."
            )
        if self._space is not None and is_sparse:
            raise InputError(
                "`sparsity` is not supported with `space`: leave one of them out. With lower=0, "
                "the term beta*u*dx in `J` is the same cost."
            )


def _check_space(space: object, shape: tuple[int, ...]) -> None:
    """Raise unless the argument `space` has values at nodes, of this `shape` if one is given."""
    if not isinstance(space, fem.FunctionSpace) or space.component():
        raise InputError("`space` must be a whole fem.FunctionSpace: collapse a subspace first.")
    element = space.ufl_element()
    scalars = [] if element.is_mixed or element.is_real else components(space)
    nodal = all(c is not None and c.element.interpolation_is_identity for c in scalars)
    if not (scalars and nodal):
        raise InputError(
            f"`space` has the element {element}, which is not supported: use Lagrange or DG with a "
            "nodal basis, a Control for each part of a mixed space, and vd.Amplitudes for numbers."
        )
    if shape not in ((), tuple(space.value_shape)):
        raise InputError(f"`shape` is {shape}, but `space` has {space.value_shape}: leave it out.")


class Amplitudes(ControlSymbol):
    """`m` real numbers with the cost `alpha/2 Σ (u[i] - reference[i])²` and `lower ≤ u ≤ upper`.

    Each `u[i]` may multiply any term of the state equation, such as `f*v*dx(3)` or `y*v*ds`. It may
    also stand wherever a Constant may, as in `sin(u[0])` or in `J`, and `alpha` may be 0. Any
    `Control` of such a problem needs a `space`.

    Args:
        msh: The mesh of the state.
        m: How many there are, up to 10,000.
        alpha: A positive number or 0, or a `fem.Constant`.
        lower: `None`, one number or `m` numbers. Each may be a `fem.Constant`.
        upper: As `lower`.
        reference: The amplitudes that cost nothing, of the same types.
        stationary: As for `Control`.
    """

    _settable = ("alpha", "lower", "upper", "reference")
    _size_argument = "m"
    _symbol_degree = 0

    lower: NumberData
    upper: NumberData

    def __init__(
        self,
        msh: mesh.Mesh,
        m: int,
        *,
        alpha: ScalarData,
        lower: NumberData = None,
        upper: NumberData = None,
        reference: NumberData = 0.0,
        stationary: bool = False,
    ) -> None:
        if not is_count(m):
            raise InputError(f"`m` must be a positive integer, not {m!r}.")
        super().__init__(msh, (int(m),), alpha, lower, upper, stationary)
        self.reference: NumberData = reference


def check_controls(u: object) -> list[ControlSymbol]:
    """Return the argument `u` as a new list of distinct controls, or raise an `InputError`."""
    listed = list(u) if isinstance(u, list | tuple) else [u]
    symbols = [entry for entry in listed if isinstance(entry, ControlSymbol)]
    if not listed or len(symbols) < len(listed):
        raise InputError(
            "`u` must be a vd.Control, vd.Amplitudes or a list of them: a control is no Function."
        )
    if len(set(map(id, symbols))) < len(symbols):
        raise InputError("`u` lists a control twice: list each once.")
    return symbols


def alphas_of(controls: Sequence[ControlSymbol], first: float | None = None) -> list[float]:
    """Return the present alphas, or those in the same ratios that begin with `first`."""
    own, *others = (positive(u.alpha, "alpha", or_zero=True) for u in controls)
    if first is None:
        return [own, *others]
    return [first, *(alpha / (own or 1.0) * first for alpha in others)]


@contextmanager
def with_alphas(
    controls: Sequence[ControlSymbol], alphas: Sequence[float] | None
) -> Iterator[None]:
    """Give the controls these alphas in the block, if any. The user's Constants stay."""
    given = [u.alpha for u in controls]
    try:
        for u, alpha in zip(controls, alphas or given, strict=True):
            u.alpha = alpha
        yield
    finally:
        for u, own in zip(controls, given, strict=True):
            u.alpha = own
