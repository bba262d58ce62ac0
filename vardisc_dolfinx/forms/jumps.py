"""Refuse a form that jumps as one of its variables changes.

UFL differentiates a conditional branch by branch. That is right at a kink, but at a jump it misses
the part that moves the jump. To tell them apart, an integrand is taken as a function of its leaves:
Newton's method moves random values of these to where a condition switches, and both sides are
compared there.
"""

import math
from collections.abc import Sequence
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as c
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..aliases import Expr
from ..arrays import UNBOUNDED, Array, Indices
from ..errors import InputError
from ..jit import Jit
from ..parallel import anywhere, total
from ..spatial.measures import mesh_of
from ..spatial.sampler import Algebra, leaves_of
from .slips import warn_if_not_meant
from .statement import Cost, Statement

# So many sets of values are drawn, with sizes over so many decades on either side of 1.
_DRAWS, _DECADES = 512, 12
# Newton's method takes so many steps, with differences over this share of each value.
_NEWTON_STEPS, _DIFFERENCE = 40, 1e-6
# A switch at zero counts as one at a value of this size.
_TINY = 1e-60
# This share of the integrand may be rounding.
_ROUNDING = 1e-9
# Both sides of a switch are visited at these shares of the variable's size: close to it, and far.
_CLOSE, _FAR = 1e-9, 1e-5
# The state goes further, so that a material law passes whose pieces meet to three digits.
_FAR_FOR_STATE = 0.1
# A step across a switch is a jump if it is this share of the change from close to far.
_JUMP = 0.1


def check_no_jumps(statement: Statement, costs: Sequence[Cost], jit: Jit) -> None:
    """Raise if a form jumps with a control, or a constraint or a cost with the state."""
    integrals = {"`constraints`": statement.integrals} | {f"`{J.name}`": J.form for J in costs}
    equations = {"`F`, `bcs`, `capacity` or `initial_state`": statement.physical}
    for place, form in (equations | integrals).items():
        if has_jump(form, statement.controls, jit):
            raise jump_error("A control", place)
    for place, form in integrals.items():
        if has_jump(form, statement.states, jit, _FAR_FOR_STATE):
            raise jump_error("`y`", place)
    # A stabilization may switch with the state, and hardly move the optimum.
    if has_jump(statement.physical, statement.states, jit, _FAR_FOR_STATE):
        warn_if_not_meant(
            "`F` jumps with `y`",
            " in a ufl.conditional or in ufl.sign. The adjoint does not see that jump move, so the "
            "result is no optimum if it matters: smooth it with ufl.tanh.",
        )


def jump_error(what: str, place: str) -> InputError:
    """Return the error for a variable with which a form jumps."""
    return InputError(
        f"{what} stands in the condition of a ufl.conditional or in ufl.sign, where {place} jumps. "
        "No derivative sees that jump: smooth it with ufl.tanh, and use ufl.max_value for a kink."
    )


def has_jump(form: ufl.Form, variables: Sequence[Expr], jit: Jit, far: float = _FAR) -> bool:
    """Return whether a variable switches a condition where the form may not be continuous."""

    def varies(expr: Expr) -> bool:
        return any(leaf is each for leaf in traverse_unique_terminals(expr) for each in variables)

    for integral in form.integrals():
        integrand, comm = integral.integrand(), mesh_of(integral.ufl_domain()).comm
        if not any(map(varies, _levels(integrand))):
            continue
        integrand = apply_restrictions(integrand)  # Each side of a facet has leaves of its own.
        levels = list(filter(varies, _levels(integrand)))
        expr = ufl.as_vector([integrand, *levels])
        leaves, rng = leaves_of(expr), np.random.default_rng(0)
        algebra = Algebra(expr, leaves, partial(jit.expression, comm=comm, name="F"))
        start = np.concatenate([_drawn(leaf, varies(leaf), rng) for leaf in leaves])
        sizes = [math.prod(leaf.ufl_shape) for leaf in leaves]
        for k, level in enumerate(levels, start=1):
            moves = np.repeat([leaf in leaves_of(level) and varies(leaf) for leaf in leaves], sizes)
            with np.errstate(all="ignore"):
                is_continuous = _is_continuous(algebra, k, start, np.flatnonzero(moves), far)
            if anywhere(comm, not is_continuous):
                return True
    return False


def _levels(integrand: Expr) -> list[Expr]:
    """Return a - b for each comparison of an a and a b. It switches where that is zero."""
    nodes = unique_pre_traversal(integrand)
    comparisons = (n for n in nodes if isinstance(n, c.LT | c.GT | c.LE | c.GE | c.EQ | c.NE))
    return [a - b for a, b in (comparison.ufl_operands for comparison in comparisons)]


def _drawn(leaf: Expr, is_variable: bool, rng: np.random.Generator) -> Array:
    """Return values of a leaf, with a row for each component. Data that is zero may yet be set."""
    shape = math.prod(leaf.ufl_shape), _DRAWS
    if is_variable:
        return rng.choice([-1, 1], shape) * 10 ** rng.uniform(-_DECADES, _DECADES, shape)
    if isinstance(leaf, c.FloatValue):
        return np.full(shape, float(leaf))
    if isinstance(leaf, fem.Constant) and leaf.value.any():
        return np.broadcast_to(leaf.value.reshape(-1, 1), shape)
    f = leaf.ufl_operands[0] if isinstance(leaf, c.Restricted) else leaf
    low = high = 0.0
    if isinstance(f, fem.Function):
        extremes = [np.nanmax(sign * f.x.array, initial=-UNBOUNDED) for sign in (-1, 1)]
        low, high = total(f.function_space.mesh.comm, extremes, MPI.MAX) * [-1, 1]
    return rng.uniform(-1, 1, shape) if low == high == 0 else low + (high - low) * rng.random(shape)


def _is_continuous(algebra: Algebra, k: int, start: Array, rows: Indices, far: float) -> bool:
    """Return whether entry 0 of an expression is continuous at each zero of entry k that is found.

    Each column of `start` has values of all leaves, and the search moves these `rows` of it. If it
    finds no zero, the answer is `False`.
    """

    def entry(number: int, z: Array) -> Array:
        return algebra(list(z[:, None]))[number][0]

    def gradient(z: Array) -> Array:
        """Return that of entry k, by differences."""
        result, level = np.zeros(z.shape), entry(k, z)
        for row in rows:
            moved = z.copy()
            moved[row] *= 1 + _DIFFERENCE
            result[row] = (entry(k, moved) - level) / (moved[row] - z[row])
        return result

    z, normal = start, np.zeros(start.shape)
    for _ in range(_NEWTON_STEPS):
        slope = np.nan_to_num(gradient(z))
        step = slope * entry(k, z) / (slope**2).sum(axis=0)
        is_finite = np.isfinite(step).all(axis=0)
        z, normal = np.where(is_finite, z - step, z), np.where(is_finite, slope, normal)

    normal /= np.linalg.norm(normal, axis=0)
    across = normal * np.maximum(abs(normal * z).sum(axis=0), _TINY)
    far_below, below, above, far_above = (
        entry(0, z + share * across) for share in (-far, -_CLOSE, _CLOSE, far)
    )
    is_found = np.sign(entry(k, z - _CLOSE * across)) * entry(k, z + _CLOSE * across) < 0
    change = np.fmax(abs(far_below - below), abs(far_above - above))
    rounding = _ROUNDING * np.maximum(abs(below), abs(above))
    jumps = abs(above - below) > _JUMP * change + rounding
    return bool(is_found.any() and not (is_found & jumps).any())
