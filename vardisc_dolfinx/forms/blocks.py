"""Forms on a state of several blocks, and on some rows of it.

A form holds all blocks at once. The *part* of each of its arguments names the block and the rows.
Under a Dirichlet control, the `TRACE` rows of the boundary nodes have an equation of their own,
and `F` keeps the `INTERIOR` ones.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby, product
from typing import Any, NamedTuple

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

ALL, INTERIOR, TRACE = range(3)


class ArgumentPart(NamedTuple):
    """What an argument stands for."""

    block: int
    rows: int = ALL

    def argument(self, V: fem.FunctionSpace, number: int = 0) -> ufl.Argument:
        """The test function, or for `number` 1 the trial function."""
        return ufl.Argument(V, number, part=3 * self.block + self.rows)

    @classmethod
    def of(cls, argument: ufl.Argument) -> "ArgumentPart":
        """The inverse of `argument`."""
        return cls(*divmod(argument.part() or 0, 3))


def arguments_of(form: ufl.Form) -> list[ufl.Argument]:
    """The arguments in one order on all ranks. UFL leaves that of parts to their hashes."""
    return sorted(form.arguments(), key=lambda a: (a.number(), a.part() or 0))


def substituted(form: ufl.Form, mapping: dict[Any, Any]) -> ufl.Form:
    """`ufl.replace`, where `None` stands for zero, without the integrals that then vanish."""
    zeroed = {f: ufl.zero(*f.ufl_shape) if new is None else new for f, new in mapping.items()}
    return form if form.empty() else expand_derivatives(ufl.replace(form, zeroed))


def isolated(form: ufl.Form, kept: dict[ufl.Argument, Any]) -> ufl.Form:
    """The terms that hold the `kept` arguments, with those replaced."""
    part = substituted(form, dict.fromkeys(form.arguments()) | kept)
    rank = sum(isinstance(new, ufl.Argument) for new in kept.values())
    return ufl.Form([i for i in part.integrals() if len(extract_arguments(i)) == rank])


def is_linear(form: ufl.Form) -> bool:
    """Return whether each term is linear in the test functions of all blocks together.

    UFL tests that for one argument, so each becomes the same scalar one, times a coefficient.
    """
    domain = form.integrals()[0].ufl_domain()
    element = basix.ufl.element("P", domain.ufl_cell().cellname, 1)
    scalar = ufl.TestFunction(ufl.FunctionSpace(domain, element))
    scaled = {v: scalar * ufl.Coefficient(v.ufl_function_space()) for v in form.arguments()}
    try:
        for integral in substituted(expand_derivatives(form), scaled).integrals():
            check_integrand_arity(remove_complex_nodes(integral.integrand()), (scalar,))
    except ArityMismatch:
        return False
    return True


def split(form: ufl.Form) -> Iterator[tuple[tuple[ArgumentPart, ...], ufl.Form]]:
    """The blocks of a form, with arguments as DOLFINx takes them."""
    groups = groupby(arguments_of(form), key=lambda a: a.number())
    for chosen in product(*(list(group) for _, group in groups)):
        plain = {a: ufl.Argument(a.ufl_function_space(), a.number()) for a in chosen}
        yield tuple(map(ArgumentPart.of, chosen)), isolated(form, plain)


def derivative(
    form: ufl.Form, states: Sequence[fem.Function], directions: Sequence[Any] | None = None
) -> ufl.Form:
    """The derivative of `form` by the state, towards a new argument by default. It may be empty."""
    if directions is None:
        number = len({a.number() for a in form.arguments()})
        directions = [
            ArgumentPart(k).argument(y.function_space, number) for k, y in enumerate(states)
        ]
    terms = [
        expand_derivatives(ufl.derivative(form, y, direction))
        for y, direction in zip(states, directions, strict=True)
        if y in form.coefficients()
    ]
    return added(terms)


def added(forms: Sequence[ufl.Form]) -> ufl.Form:
    """The sum of any number of forms."""
    return ufl.Form([integral for form in forms for integral in form.integrals()])
