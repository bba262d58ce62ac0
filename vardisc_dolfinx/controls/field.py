"""A control field as a function of the adjoint: u = clip(reference - B*p / alpha)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem, mesh
from petsc4py import PETSc

from ..arrays import Array
from ..errors import InputError
from ..laws.box import LABELS, Box
from ..laws.sparse import Sparse
from ..parallel import collectively
from ..quadrature.element import Element, select
from ..spatial.components import components
from ..spatial.data import UserField
from ..spatial.density import Density
from ..spatial.patch import Patch
from .action import Action
from .bounds import Bounds
from .clipped import Clipped
from .coupling import Coupling, MeanCoupling, Term, make_term
from .protocol import Load

# By cell: the highest degree of the weight times the adjoint.
MAX_DEGREE = {"interval": 5, "triangle": 5, "tetrahedron": 4, "quadrilateral": 4, "hexahedron": 2}


@dataclass(frozen=True)
class ComponentPatch:
    """One scalar component of a control, on one patch."""

    component: int
    patch: Patch
    element: Element
    density: Density
    coupling: Coupling | MeanCoupling
    reference: Array
    law_fields: list[Array]

    def averaged(self) -> "ComponentPatch":
        """The part with B*p, the reference and the bounds replaced by their means."""
        mean = self.density.moments(self.element, np.ones((1, 1))) / self.density.volumes()
        reference, *fields = (
            (mean * f).sum(axis=0, keepdims=True) if len(f) > 1 else f
            for f in (self.reference, *self.law_fields)
        )
        element, coupling = self.patch.element(0), MeanCoupling(self.coupling, mean)
        return replace(
            self, element=element, coupling=coupling, reference=reference, law_fields=fields
        )


@dataclass(frozen=True)
class Field:
    """The map from an adjoint to a control field; a `ControlOperator`.

    Attributes:
        msh: The mesh.
        shape: The shape of the control's values.
        kind: UFL's type of the integral that the control stands under.
        degree: The degree of B*p.
        alpha: The weight of the control's cost.
        law: The control as a function of q and a part's `law_fields`.
        parts: This rank's share of the control.
    """

    msh: mesh.Mesh
    shape: tuple[int, ...]
    kind: str
    degree: int
    alpha: float
    law: Box
    parts: list[ComponentPatch]

    def argument(self, part: ComponentPatch, adjoint: Array) -> Array:
        """q = reference - B*p / alpha."""
        q = part.coupling.apply(adjoint)
        q /= -self.alpha
        q += part.reference
        return q

    def clipped(self, adjoint: Array) -> Iterator[tuple[ComponentPatch, Clipped]]:
        """The control, part by part, so that only one part's arrays are in memory."""
        for part in self.parts:
            fields = self.law.fields(self.argument(part, adjoint), *part.law_fields)
            yield part, Clipped(part.patch, part.element, part.density, self.law, fields)

    def add_load(self, adjoint: Array, vector: Array) -> Load:
        """Add B u to `vector`."""
        sizes, norm_squared = np.zeros(len(LABELS)), 0.0
        for part, control in self.clipped(adjoint):
            moments, square = control.moments()
            part.coupling.add_load(moments, vector)
            sizes += control.sizes()
            norm_squared += square
        return Load(norm_squared, sizes)

    def add_given_load(self, control: Any, vector: Array) -> None:
        """Add B u to `vector`, for the interpolant u of a control that the user gave."""
        given = UserField(control, "initial", self.msh, self.shape).compile()
        for part in self.parts:
            element = part.element
            nodal = given.finite_sample(part.patch, element.nodes[:, None])[part.component]
            part.coupling.add_load(part.density.moments(element, nodal), vector)

    def add_derivative(self, adjoint: Array, matrix: PETSc.Mat) -> Array:
        """Add B χ B* / alpha to `matrix`. Nothing is left for the low-rank factor."""
        for part, control in self.clipped(adjoint):
            entities, masses = control.inactive_masses()
            part.coupling.add_matrix(entities, masses, 1 / self.alpha, matrix)
        return np.empty((0, matrix.getLocalSize()[0]))

    def defect_squared(self, adjoint: Array, produced: Array) -> float:
        """This rank's share of ‖ζ / alpha‖²."""
        return sum(
            control.defect_squared(self.argument(part, produced))
            for part, control in self.clipped(adjoint)
        )

    def cost(self, adjoint: Array) -> float:
        """This rank's share of alpha/2 ‖u - reference‖² + sparsity ‖u‖₁."""
        gamma = self.law.gamma
        return self.alpha * sum(
            0.5 * u.distance_squared(part.reference) + (gamma and gamma * u.absolute_integral())
            for part, u in self.clipped(adjoint)
        )

    def with_alpha_times(self, factor: float) -> "Field":
        """The field for a larger alpha, with the same sparsity."""
        law = Sparse(self.law.gamma / factor) if self.law.gamma else self.law
        return replace(self, alpha=factor * self.alpha, law=law)

    def piecewise_constant(self) -> "Field":
        """The field that is constant on each entity."""
        return replace(self, degree=0, parts=[part.averaged() for part in self.parts])


def make_field(
    V: fem.FunctionSpace,
    action: Action,
    alpha: float,
    bounds: Bounds,
    reference: UserField,
    name: str,
) -> Field:
    """Discretize the data of a control that acts on `V`, the space of the argument `name`."""
    scalars = components(V)
    touched = {t for weights in action.weights for _, t in weights}
    touched = set().union(*V.mesh.comm.allgather(touched))
    used = {t: component for t in touched if (component := scalars[t])}
    degree = max([1, *(c.element.degree + action.degree for c in used.values())])
    most = MAX_DEGREE[V.mesh.topology.cell_name()]
    if len(used) < len(touched) or degree > most:
        raise InputError(
            f"The element of `{name}`, {V.ufl_element()}, is not supported: use Lagrange elements "
            f"whose degree, plus that of the control's weight, is at most {most}."
        )
    parts = []
    with collectively(V.mesh.comm):
        for patch, weights in _batches(action, degree):
            element, density = patch.element(degree), Density.of(patch)
            references = reference.finite_sample(patch, element.nodes[:, None])
            for k, pair in enumerate(bounds.interpolate(patch, element)):
                terms = [
                    make_term(patch, element, used[t], w)
                    for (row, t), w in weights.items()
                    if row == k
                ]
                coupling = Coupling(terms or [_no_term(patch, element, V)])
                parts.append(
                    ComponentPatch(k, patch, element, density, coupling, references[k], pair)
                )
    return Field(V.mesh, reference.shape, action.kind, degree, alpha, Box(), parts)


def _batches(action: Action, degree: int) -> Iterator[tuple[Patch, dict[tuple[int, int], Array]]]:
    """The patches, with the weights in `degree`. Curved cuts have many points: fewer at once."""
    for patch, weights in zip(action.patches, action.weights, strict=True):
        element, basis = patch.element(degree), patch.element(action.degree)
        size = len(patch) if element.linear else 16384 if element.tdim < 3 else 128
        for start in range(0, len(patch), size):
            some, nodes = np.arange(start, min(start + size, len(patch))), element.nodes[:, None]
            yield (
                patch.subset(some),
                {k: basis.evaluate(select(w, some), nodes) for k, w in weights.items()},
            )


def _no_term(patch: Patch, element: Element, V: fem.FunctionSpace) -> Term:
    """A term of weight zero: where a control has no effect it still has a value and a cost."""
    dofs = V.dofmap.list[patch.cells, :1].T * V.dofmap.bs
    return Term(dofs, np.ones((element.size, 1)), np.zeros((1, 1)))
