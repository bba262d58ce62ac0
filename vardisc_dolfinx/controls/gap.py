"""What a constraint's integral ∫ g u misses, since the forms hold a projection in place of u.

The stand-in has the control's moments against the space Q, with the weight of the cost. So it gives
∫ g u exactly only if g / cost_weight lies in Q. Otherwise the *gap* is found with the projection
onto a space that holds g, and the bounds of the constraint are moved by it.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import repeat

import ufl
from dolfinx import fem
from ufl.algorithms import extract_elements, extract_type

from ..arrays import Array
from ..forms.assembly import Assembler
from ..forms.blocks import substituted
from ..forms.compiled import CompiledForm
from ..forms.degree import degree_in_space, polynomial_degree
from ..modeling.controls import Control
from ..spatial.layout import new_function
from .action import MAX_DEGREE
from .field import FieldOperator
from .in_time import Varying
from .moment_space import MomentSpace, moment_space
from .operator import ControlOperator

# A factor g that is no polynomial gets so many degrees more than its polynomial part.
_EXTRA_DEGREE = 4


class Gap:
    """∫ g (u - stand-in), for one control field in one constraint."""

    def __init__(
        self,
        u: Control,
        stand_in: fem.Function,
        space: MomentSpace,
        integral: ufl.Form,
        assembler: Assembler,
    ) -> None:
        """`integral` is ∫ g stand-in, with the rules that it has in the state equation."""
        self._u, self._stand_in, self._space = u, stand_in, space
        self._integral, self._assembler = integral, assembler
        needed = max(_degree_of_factor(i, stand_in) for i in integral.integrals())
        most = MAX_DEGREE[space.msh.topology.cell_name()] + _EXTRA_DEGREE - 1
        self._degree = max(space.degree, min(needed, most))

    @property
    def vanishes(self) -> bool:
        """Whether the stand-in is known to give the exact integral."""
        on_points = not self._space.element.tdim
        if on_points or any(e.has_custom_quadrature for e in extract_elements(self._integral)):
            return True  # A Function that has values at its own points alone defines its own rule.
        return self._u.cost_weight is None and self._degree == self._space.degree

    @cached_property
    def _richer(self) -> MomentSpace:
        own = self._space
        return moment_space(own.msh, own.on_cells, own.entities, self._degree, own.shape)

    @cached_property
    def _forms(self) -> list[tuple[fem.Function, CompiledForm]]:
        """The integral for the richer projection, and for the stand-in, each with its Function."""
        forms = []
        for space, more in ((self._richer, self._degree), (self._space, 0)):
            function = new_function(space.Q)
            integrals = [
                i.reconstruct(
                    metadata={"quadrature_degree": i.metadata()["quadrature_degree"] + more}
                )
                if more
                else i
                for i in substituted(self._integral, {self._stand_in: function}).integrals()
            ]
            maps = [] if space is self._space else space.entity_maps
            forms.append(
                (function, self._assembler.compile(ufl.Form(integrals), "constraints", maps))
            )
        return forms

    def values(self, control: ControlOperator, adjoint: Array) -> Iterator[float]:
        """Yield the gap for one stage after another. The caller sets the forms to each."""
        each: Iterator[list[Array]]
        if isinstance(control, Varying):
            each = (self._coefficients(*pair) for pair in control.pairs(adjoint))
        else:
            each = repeat(self._coefficients(control, adjoint))
        for coefficients in each:
            integrals = []
            for (function, form), values in zip(self._forms, coefficients, strict=True):
                function.x.array[:] = values
                integrals.append(form.scalar())
            yield integrals[0] - integrals[1]

    def _coefficients(self, field: ControlOperator, adjoint: Array) -> list[Array]:
        assert isinstance(field, FieldOperator)
        return [field.projection(adjoint, self._richer), field.coefficients(adjoint)]


def _degree_of_factor(integral: ufl.Integral, stand_in: fem.Function) -> int:
    """Return the degree of the polynomials that hold g, or come near it."""
    integrand, domain = integral.integrand(), integral.ufl_domain()
    degree = polynomial_degree(integrand, domain, lambda t: t is not stand_in)
    affine = domain.is_piecewise_linear_simplex_domain()
    rational = not affine and bool(extract_type(integrand, ufl.classes.Grad))
    return degree + _EXTRA_DEGREE * (rational or degree_in_space(integrand) == math.inf)
