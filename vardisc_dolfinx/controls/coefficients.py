"""Read a discretized control: the bounds of its coefficients, and its own quadratic cost."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from ..aliases import EntityMaps, Expr, FieldData
from ..arrays import Array
from ..errors import InputError
from ..forms.assembly import Assembler
from ..forms.compiled import CompiledForm
from ..forms.degree import degree
from ..jit import Jit
from ..linalg.mass import solve_mass
from ..linalg.matrices import add_diagonal, diagonal, diagonal_matrix
from ..linalg.scope import Scope
from ..modeling.controls import Amplitudes, Control, ControlSymbol
from ..modeling.data import UserField, is_callable, positive
from ..modeling.symbolic import SymbolicArgument
from ..parallel import collectively, largest, total
from ..quadrature.law import Law
from ..spatial.bernstein_basis import BernsteinBasis
from ..spatial.components import components
from ..spatial.layout import Layout, new_function
from ..spatial.measures import owned_entities
from ..spatial.patch import check_mesh, patches
from .action import highest_degree, region_of
from .amplitudes import amplitude_bounds, finite_numbers
from .bernstein_bounds import bernstein_bounds
from .bounds import FieldBounds
from .component_patch import component_patches
from .field import FieldOperator
from .moment_space import moment_space
from .nodal_values import nodal_bounds, nodal_values
from .reader import FieldReader

# A callable `reference` or `cost_weight` is interpolated so many degrees above the control.
_EXTRA_DEGREE = 2
# A node is outside the region if its mass is this share of the largest: the square of a rounding.
_OUTSIDE = 1e-26


@dataclass(frozen=True, eq=False)
class StageData:
    """The data of a discretized control at one time. Vectors hold its owned coefficients x.

    With e = x - reference, its own cost is alpha (½ eᵀ mass e + slopeᵀe + rest). The last two terms
    vanish if the control's space holds its reference.

    Attributes:
        volumes: Each node's share of the region where the control acts; 1 for an amplitude.
        field: For a field, the operator on that region whose integrals have its `cost_weight`.
    """

    alpha: float
    lower: Array
    upper: Array
    reference: Array
    mass: PETSc.Mat
    slope: Array
    rest: float
    volumes: Array
    field: FieldOperator | None = None


class Coefficients(ABC):
    """One discretized control. Every method is collective.

    Attributes:
        u: The control.
        layout: That of its coefficients. Those of a field are in the Bernstein basis.
    """

    u: ControlSymbol
    layout: Layout

    @property
    def nodal_layout(self) -> Layout:
        """That of its nodal values, which the user and the files get."""
        return self.layout

    def nodal_values(self, coefficients: Array) -> Array:
        """Return the owned nodal values, given the owned coefficients."""
        return coefficients

    def from_file(self, values: Array, data: StageData) -> Array:
        """Return the coefficients that these `nodal_values` were made from."""
        return values

    def prepare(self) -> None:  # noqa: B027
        """Begin a solve: compile what depends on the objects that the control now holds."""

    @abstractmethod
    def read(self) -> StageData:
        """Return the present data."""

    @abstractmethod
    def of(self, given: object, name: str) -> Array:
        """Return the owned coefficients of the user's argument `name`."""

    @abstractmethod
    def l2_gradients(self, derivatives: Array) -> Array | tuple[fem.Function, ...]:
        """Return the gradient in L² for each row of derivatives by the owned coefficients."""


class AmplitudeCoefficients(Coefficients):
    """Amplitudes. One rank owns them all."""

    u: Amplitudes

    def __init__(self, u: Amplitudes, space: fem.FunctionSpace) -> None:
        self.u = u
        self.layout = Layout([space])
        self._ones = np.ones(self.layout.owned_size)
        self._identity = diagonal_matrix(self._ones, self.layout.comm)

    def read(self) -> StageData:
        """Return the present data."""
        u, owned = self.u, self.layout.owned_size
        lower, upper = amplitude_bounds(u.lower, u.upper, u.ufl_shape[0])
        return StageData(
            alpha=positive(u.alpha, "alpha", or_zero=True),
            lower=lower[0, :owned],
            upper=upper[0, :owned],
            reference=self.of(u.reference, "reference"),
            mass=self._identity,
            slope=0 * self._ones,
            rest=0.0,
            volumes=self._ones,
        )

    def of(self, given: object, name: str) -> Array:
        """Return the owned ones of the amplitudes in the user's argument `name`."""
        return finite_numbers(given, name, self.u.ufl_shape[0])[: self.layout.owned_size]

    def l2_gradients(self, derivatives: Array) -> Array:
        """Return the same rows, on all ranks."""
        everywhere = np.zeros((len(derivatives), *self.u.ufl_shape))
        everywhere[:, : self.layout.owned_size] = derivatives
        return total(self.layout.comm, everywhere)


class FieldCoefficients(Coefficients):
    """A `Control` with a `space`. Its own cost is integrated over its *region*."""

    u: Control

    def __init__(
        self,
        u: Control,
        space: fem.FunctionSpace,
        forms: Sequence[ufl.Form],
        states: Sequence[fem.Function],
        entity_maps: EntityMaps,
        jit: Jit,
    ) -> None:
        """`space` is its stand-in's. The region is where it stands in the first `forms` with it."""
        check_mesh(u.msh, "u")
        self.u = u
        assert u.space is not None
        self._Q, Q = space, u.space
        self.basis = BernsteinBasis(Q, space)
        self.layout = self.basis.layout
        self._assembler = Assembler(self.layout, jit=jit)
        self._reader = FieldReader(u.msh, states, jit)
        self._degree = Q.ufl_element().embedded_superdegree
        highest_degree(u.msh.topology.cell_name(), self._degree, "space")
        integrals = _integrals_with(u, forms)
        on_cells, entities = region_of(u, integrals, entity_maps)
        self._region = moment_space(u.msh, on_cells, entities, max(self._degree, 1), u.ufl_shape)
        has_dS = any(each.integral_type() == "interior_facet" for each in integrals)
        if self._region.two_sided and not has_dS and Q.ufl_element() not in ufl.H1:
            raise InputError(
                "A discontinuous `space` has two values on the interior facets of a hand-made ds: "
                "use a continuous one, or one on a submesh of those facets."
            )
        self._cells = patches(u.msh, owned_entities(u.msh, "cell", "everywhere", None, "u"))
        self._components = [c for c in components(Q) if c is not None]
        self._interpolant = new_function(space, "reference")
        self._field: FieldOperator | None = None
        self._compiled_for: tuple[FieldData, ...] = ()
        self._volume = self._assembler.compile(self.integral(ufl.as_ufl(1.0)), "u")

    @property
    def nodal_layout(self) -> Layout:
        """That of the control's own `space`."""
        return self.basis.nodal_layout

    def nodal_values(self, coefficients: Array) -> Array:
        """Return the owned nodal values, given the owned coefficients."""
        return self.basis.nodal_values(coefficients)

    def from_file(self, values: Array, data: StageData) -> Array:
        """Return the coefficients of nodal values. Those that were at a bound are so again."""
        x, rounding = self.basis.coefficients(values), self.basis.rounding(values)
        for bound in (data.lower, data.upper):
            x = np.where(abs(x - bound) <= rounding, bound, x)
        return x

    def function(self, coefficients: Array, name: str) -> fem.Function:
        """Return a new Function of the control's `space`, given the owned coefficients."""
        layout = self.nodal_layout
        return layout.for_user(layout.to_local(self.nodal_values(coefficients)), name)

    @cached_property
    def _tags(self) -> mesh.MeshTags:
        msh, region = self.u.msh, self._region
        dim = msh.topology.dim if region.on_cells else msh.topology.dim - 1
        return mesh.meshtags(msh, dim, region.entities, 1)

    def integral(self, integrand: Expr) -> ufl.Form:
        """Return the integral over the control's region."""

        def measure(kind: str) -> ufl.Measure:
            return ufl.Measure(kind, self.u.msh, 1, subdomain_data=self._tags)

        if self._region.on_cells:
            return integrand * measure("dx")
        outside = integrand * measure("ds")
        return outside + ufl.avg(integrand) * measure("dS") if self._region.two_sided else outside

    def prepare(self) -> None:
        """Compile the own cost if it has other objects, and measure the present mesh."""
        given = self.u.reference, self.u.cost_weight
        may_differ = any(isinstance(each, list | tuple | np.ndarray) for each in given)
        if may_differ or list(map(id, given)) != list(map(id, self._compiled_for)):
            self._compiled_for = ()
            self._compile_cost()
            self._compiled_for = given
        with Scope() as scope:
            shares = diagonal(scope.own(self._plain_mass.matrix()))
        volume = self._volume.scalar() * self._region.size
        self._volumes = shares * (volume / total(self.layout.comm, shares.sum()))
        self._field = None

    def _compile_cost(self) -> None:
        """Compile the own cost, for the present `reference` and `cost_weight`."""
        u, test, trial = self.u, ufl.TestFunction(self._Q), ufl.TrialFunction(self._Q)
        given_weight = 1.0 if u.cost_weight is None else u.cost_weight
        self._reference = self._symbolic(u.reference, "reference", u.ufl_shape)
        self._weight = self._symbolic(given_weight, "cost_weight", ())
        (reference,), (weight,) = self._reference.blocks, self._weight.blocks
        if reference.ufl_shape != u.ufl_shape:  # A scalar serves all components.
            reference *= ufl.as_tensor(np.ones(u.ufl_shape).tolist())
        error = self._interpolant - reference
        self._rest, self._slope, self._mass = (
            self._assembler.compile(self.integral(weight * ufl.inner(a, b)), "reference")
            for a, b in ((error / 2, error), (error, test), (trial, test))
        )

    def _symbolic(self, value: FieldData, name: str, shape: tuple[int, ...]) -> SymbolicArgument:
        """Return an argument in UFL, once it has passed the checks of a field."""
        self._reader.read(value, name, shape, 0.0)
        space = self._Q
        entries = value if isinstance(value, list | tuple) else ()
        if any(entry is None or is_callable(entry) for entry in entries):
            raise InputError(f"With `space`, a list in `{name}` must hold numbers or UFL.")
        if is_callable(value):  # Its nodes lie inside the cells, so it may jump between them.
            cell, variant = self.u.msh.basix_cell(), basix.LagrangeVariant.gl_centroid
            element = basix.ufl.element(
                "DG", cell, self._degree + _EXTRA_DEGREE, variant, shape=shape or None
            )
            space = fem.functionspace(self.u.msh, element)
        return SymbolicArgument(0.0 if value is None else value, name, [space], blocked=False)

    def read(self) -> StageData:
        """Return the present data."""
        u = self.u
        bounds = self._reader.bounds(u.lower, u.upper, u.ufl_shape)
        lower, upper = nodal_bounds(bounds, self.nodal_layout, self._components, self._cells)
        if self.layout is not self.nodal_layout:
            lower, upper = bernstein_bounds(bounds, self.basis, self._cells)
        reference = self.of(u.reference, "reference")
        self.layout.put(reference, [self._interpolant])
        self._reference.read()
        self._weight.read()
        if self._field is None or self._mass.stale():
            self._field, self._mass_matrix = self._weighted_field(), self._mass.matrix()
        return StageData(
            alpha=positive(u.alpha, "alpha", or_zero=True),
            lower=lower,
            upper=upper,
            reference=reference,
            mass=self._mass_matrix,
            slope=self._slope.vector(),
            rest=self._rest.scalar(),
            volumes=self._volumes,
            field=self._field,
        )

    def _weighted_field(self) -> FieldOperator:
        """Return the zero function on the region, with the present `cost_weight`."""
        u, shape = self.u, self.u.ufl_shape
        weight = None
        if u.cost_weight is not None:
            weight = self._reader.read(u.cost_weight, "cost_weight", (), 1.0)
        no_bounds = FieldBounds(
            UserField(-np.inf, "lower", u.msh, shape), UserField(np.inf, "upper", u.msh, shape)
        )
        zero = UserField(0.0, "reference", u.msh, shape)
        parts = component_patches(self._region, no_bounds, zero, weight)
        return FieldOperator(self._region, 1.0, Law(), parts)

    def of(self, given: object, name: str) -> Array:
        """Return the owned coefficients of the interpolant of the user's argument `name`."""
        field = self._reader.read(given, name, self.u.ufl_shape, 0.0)
        values = nodal_values(field, self.nodal_layout, self._components, self._cells)
        with collectively(self.layout.comm):
            if not np.isfinite(values).all():
                raise InputError(f"`{name}` is NaN or infinite somewhere: give finite values.")
        return self.basis.coefficients(values)

    @cached_property
    def _plain_mass(self) -> CompiledForm:
        """The mass matrix of the region, without `cost_weight`."""
        product = ufl.inner(ufl.TrialFunction(self._Q), ufl.TestFunction(self._Q))
        return self._assembler.compile(self.integral(product), "u")

    def l2_gradients(self, derivatives: Array) -> tuple[fem.Function, ...]:
        """Return the gradients in L² of the region. A node outside it has its cells' mass."""
        with Scope() as scope:
            mass, of_cells = (
                scope.own(self._plain_mass.matrix()),
                scope.own(self._assembler.new_mass()),
            )
            entries = diagonal(mass)
            outside = entries <= _OUTSIDE * largest(self.layout.comm, entries)
            add_diagonal(mass, outside * diagonal(of_cells))
            rows = solve_mass(mass, derivatives)
        return tuple(self.function(row, "gradient") for row in rows)


def _integrals_with(u: Control, forms: Sequence[ufl.Form]) -> list[ufl.Integral]:
    """Return the integrals that hold u in the first form that has any; those over cells if some."""
    for form in forms:
        integrals = [i for i in form.integrals() if degree(i.integrand(), [u])]
        if integrals:
            break
    return [i for i in integrals if i.integral_type() == "cell"] or integrals
