"""The error of a constraint's integral ∫ g u, since the forms hold a projection in place of u.

The stand-in has the control's moments against the space Q, with the weight of the cost. So it gives
∫ g u exactly only if g / cost_weight lies in Q. Otherwise the *gap* is found with the projection
onto a space that holds g, and the bounds of the constraint are moved by it.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import repeat
from typing import Protocol

import ufl
from dolfinx import fem, mesh
from ufl.algorithms import extract_elements, extract_type

from ..arrays import Array
from ..forms.assembly import Assembler
from ..forms.blocks import added, substituted
from ..forms.compiled import CompiledForm
from ..forms.degree import degree_in_space, polynomial_degree
from ..spatial.layout import new_function
from .action import MAX_DEGREE
from .discretize import DiscreteField
from .moment_space import MomentSpace, moment_space

# A factor g that is no polynomial gets so many degrees more than its polynomial part.
_EXTRA_DEGREE = 4


class Projectable(Protocol):
    """A control field at one time."""

    def coefficients(self) -> Array:
        """Return those of its stand-in."""

    def projection(self, space: MomentSpace) -> Array:
        """Return those of its L² projection, without a weight, onto a space on its entities."""


class Gap:
    """∫ g (u - stand-in), for one control field in one constraint."""

    def __init__(self, control: DiscreteField, integral: ufl.Form, assembler: Assembler) -> None:
        """`integral` is ∫ g stand-in, with the rules that it has in the state equation."""
        self._control = control
        self._integral = integral
        self._assembler = assembler
        space = control.space
        needed = max(_degree_of_factor(i, control.stand_in) for i in integral.integrals())
        highest = MAX_DEGREE[space.msh.topology.cell_name()] + _EXTRA_DEGREE - 1
        self._degree = max(space.degree, min(needed, highest))

    @property
    def vanishes(self) -> bool:
        """Whether the stand-in is known to give the exact integral."""
        space = self._control.space
        on_points = not space.element.tdim
        if on_points or any(e.has_custom_quadrature for e in extract_elements(self._integral)):
            return True  # A Function that has values at its own points alone defines its own rule.
        return self._control.u.cost_weight is None and self._degree == space.degree

    def values(self, fields: Iterable[Projectable], stationary: bool) -> Iterator[float]:
        """Yield the gap of one stage after another. The caller sets the forms to each."""
        return (self._compiled.scalar() for _ in self.visit(fields, stationary))

    def visit(self, fields: Iterable[Projectable], stationary: bool) -> Iterator[None]:
        """Give `form` the control of one stage after another, and yield each time."""
        for field in fields:
            values = field.projection(self._richer_space), field.coefficients()
            for function, coefficients in zip(self._functions, values, strict=True):
                function.x.array[:] = coefficients
                function.x.scatter_forward()
            yield from repeat(None) if stationary else [None]

    @cached_property
    def _richer_space(self) -> MomentSpace:
        """A moment space on the same entities whose polynomials hold g."""
        own = self._control.space
        return moment_space(own.msh, own.on_cells, own.entities, self._degree, own.shape)

    @property
    def entity_maps(self) -> list[mesh.EntityMap]:
        """Those that `form` needs beside the problem's own."""
        space = self._richer_space
        return [] if space is self._control.space else space.entity_maps

    @cached_property
    def _functions(self) -> list[fem.Function]:
        """The control's projection onto the richer space, and its stand-in."""
        return [new_function(self._richer_space.Q), new_function(self._control.space.Q)]

    @cached_property
    def form(self) -> ufl.Form:
        """The gap in UFL. The richer integral has rules that are raised to match."""
        stand_in = self._control.stand_in
        richer, own = (substituted(self._integral, {stand_in: f}) for f in self._functions)
        integrals = []
        for integral in richer.integrals():
            degree = integral.metadata()["quadrature_degree"] + self._degree
            integrals.append(integral.reconstruct(metadata={"quadrature_degree": degree}))
        return added([ufl.Form(integrals), -own])

    @cached_property
    def _compiled(self) -> CompiledForm:
        return self._assembler.compile(self.form, "constraints", self.entity_maps)


def _degree_of_factor(integral: ufl.Integral, stand_in: fem.Function) -> int:
    """Return the degree of the polynomials that hold g, or come near it."""
    integrand, domain = integral.integrand(), integral.ufl_domain()
    degree = polynomial_degree(integrand, domain, lambda terminal: terminal is not stand_in)
    affine = domain.is_piecewise_linear_simplex_domain()
    rational = not affine and bool(extract_type(integrand, ufl.classes.Grad))
    is_polynomial = not rational and degree_in_space(integrand) < math.inf
    return degree if is_polynomial else degree + _EXTRA_DEGREE
