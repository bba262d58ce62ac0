"""Forms on a state of several blocks, and on some rows of it.

A form holds all blocks at once. The *part* of each of its arguments names the block and the rows.
Under a Dirichlet control, the `TRACE` rows of the boundary nodes have an equation of their own,
and `F` keeps the `INTERIOR` ones.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby, product
from typing import NamedTuple

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_pre_traversal

from ..aliases import Expr

# The sets of rows to which an argument can be confined.
_ROW_SETS = 3
ALL, INTERIOR, TRACE = range(_ROW_SETS)


class ArgumentPart(NamedTuple):
    """The block of the state that a test or trial function belongs to, and its rows in there.

    UFL gives an argument one integer, its `part`, which encodes both.
    """

    block: int
    rows: int = ALL

    def argument(self, V: fem.FunctionSpace, number: int = 0) -> ufl.Argument:
        """Return the test function of this part, or for `number` 1 its trial function."""
        return ufl.Argument(V, number, part=_ROW_SETS * self.block + self.rows)

    @classmethod
    def of(cls, argument: ufl.Argument) -> "ArgumentPart":
        """Return the block and the rows of an argument. One without a part has all of block 0."""
        block, rows = divmod(argument.part() or 0, _ROW_SETS)
        return cls(block, rows)


def arguments_of(form: ufl.Form) -> list[ufl.Argument]:
    """Return the arguments, in one order on all ranks. UFL leaves that of parts to their hashes."""
    return sorted(form.arguments(), key=lambda a: (a.number(), a.part() or 0))


def substituted(form: ufl.Form, mapping: Mapping[Expr, Expr | None]) -> ufl.Form:
    """Return `ufl.replace(form, mapping)` without the integrals that vanish. `None` is zero."""
    zeroed = {f: ufl.zero(*f.ufl_shape) if new is None else new for f, new in mapping.items()}
    return form if form.empty() else expand_derivatives(ufl.replace(form, zeroed))


def isolated(form: ufl.Form, kept: dict[ufl.Argument, Expr]) -> ufl.Form:
    """Return the terms that hold the arguments in `kept`, each replaced by its value there.

    All other arguments are set to zero.
    """
    part = substituted(form, dict.fromkeys(form.arguments()) | kept)
    rank = sum(isinstance(new, ufl.Argument) for new in kept.values())
    return ufl.Form([i for i in part.integrals() if len(extract_arguments(i)) == rank])


def with_sides(form: ufl.Form, functions: Iterable[fem.Function]) -> ufl.Form:
    """Return the form with f("+") for each of these Functions that is continuous and has no side.

    Under dS, UFL takes such a Function without one, but not the argument of a derivative by it.
    Its gradient jumps, so that stays without a side, for the form compiler to refuse.
    """
    continuous = [f for f in functions if f.ufl_element() in ufl.H1]
    integrals = []
    for integral in form.integrals():
        if integral.integral_type() == "interior_facet":
            nodes = unique_pre_traversal(integral.integrand())
            kept = {n: n for n in nodes if isinstance(n, ufl.classes.Restricted | ufl.classes.Grad)}
            sides = kept | {f: f("+") for f in continuous}
            integral = integral.reconstruct(ufl.replace(integral.integrand(), sides))
        integrals.append(integral)
    return ufl.Form(integrals)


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


def split_blocks(form: ufl.Form) -> Iterator[tuple[tuple[ArgumentPart, ...], ufl.Form]]:
    """Yield each block of a form, as the parts of its arguments and the form of that block.

    In that form the arguments have no part, which is how DOLFINx takes them. It may be empty.
    """
    by_number = [list(group) for _, group in groupby(arguments_of(form), key=lambda a: a.number())]
    for chosen in product(*by_number):
        plain = {a: ufl.Argument(a.ufl_function_space(), a.number()) for a in chosen}
        yield tuple(map(ArgumentPart.of, chosen)), isolated(form, plain)


def derivative(
    form: ufl.Form, states: Sequence[fem.Function], directions: Sequence[Expr] | None = None
) -> ufl.Form:
    """Return Σ_k ∂form/∂states[k] · directions[k], which may be empty.

    By default the directions are new arguments, so the rank of the form rises by one.
    """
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
    """Return the sum of any number of forms. That of none is the empty form."""
    return ufl.Form([integral for form in forms for integral in form.integrals()])
