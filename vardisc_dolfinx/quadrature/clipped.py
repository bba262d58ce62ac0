"""The integrals of one scalar component of a control, over some cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..arrays import Array, Indices, Mask
from .curved import Rule
from .cuts import Accuracy, cut_rules
from .density import Density
from .element import Element, mass_tensor, select
from .law import Law
from .linear_pieces import MASS, integrate_linear_pieces
from .pieces import Polynomials, integrate_pieces, pieces_work
from .planar import Levels
from .pointwise import INACTIVE
from .whole import (
    ABSOLUTE,
    CUT,
    DEFECT,
    DISTANCE,
    SIZES,
    SQUARE,
    TOTAL_COUNT,
    VALUE,
    apply_masses,
    integrate_whole,
    mass_work,
    sort_cells,
    sorting_work,
)

# The rough rule finds the curved cells' share of ‖ζ‖² to a few per cent. This factor covers that.
_DEFECT_MARGIN = 1.25
# The change of q that counts as small, relative to its range in a cell and to that of the bounds.
_SMALL_CHANGE = 1e-2
# The nodal array of the zero function.
_ZERO = np.zeros((1, 1))
# Stand-ins for the arrays that a call of a kernel does not use. Numba goes by their dimensions.
_NO_VECTOR = np.zeros(0)
_NO_MATRIX = np.zeros((0, 0))
_NO_BLOCKS = np.zeros((0, 0, 0))


class Integrals(NamedTuple):
    """The integrals of a function f over `n` cells.

    Attributes:
        moments: ∫ f φ_i on each cell, with shape `(nodes, n)`.
        square: ∫ f².
        absolute: ∫ |f|. It is exact for a sparse law alone, since no other cuts where f changes
            sign.
        distance: ∫ (f - other)², for the `other` that was given.
        sizes: The volumes of the control's sets, in the order of `LABELS`.
    """

    moments: Array
    square: float
    absolute: float
    distance: float
    sizes: Array


@dataclass(frozen=True, eq=False)
class InactiveMass:
    """The mass matrix X = ∫ χ φ_i φ_j of the inactive set, which has one block for each cell.

    Attributes:
        element: The basis φ.
        density: The weight of the integrals.
        inactive_cells: Whether each cell is wholly inactive. Its block is then its mass matrix,
            which is not stored.
        cut: The sorted cells that are cut. Those that are neither inside nor cut have no block.
        blocks: The blocks of the cut cells, of shape `(cut cells, nodes, nodes)`.
    """

    element: Element
    density: Density
    inactive_cells: Mask
    cut: Indices
    blocks: Array

    @classmethod
    def everywhere(cls, element: Element, density: Density) -> Self:
        """Return the mass matrix of all cells."""
        inactive, nodes = np.ones(len(density.volumes), bool), element.size
        return cls(element, density, inactive, np.zeros(0, int), np.zeros((0, nodes, nodes)))

    def on_cells(self, cells: Indices) -> Self:
        """Return the blocks of some sorted cells, among which are all the cut ones."""
        density = Density(self.density.element, self.density.nodal.take(cells, axis=1))
        cut = np.searchsorted(cells, self.cut)
        return replace(self, density=density, inactive_cells=self.inactive_cells[cells], cut=cut)

    def apply(self, x: Array) -> None:
        """Multiply a nodal array of full shape by X, in place."""
        tensor = mass_tensor(self.element, self.density.element)
        apply_masses(
            self.inactive_cells,
            tensor,
            self.density.nodal,
            self.cut,
            self.blocks,
            x,
            *mass_work(tensor),
        )

    def square(self, x: Array) -> float:
        """Return xᵀX x, for a nodal array of full shape."""
        product = x.copy()
        self.apply(product)
        return float(np.vdot(x, product))

    def changed_cells(self, old: "InactiveMass | None" = None) -> Indices:
        """Return the sorted cells whose block may differ from the `old` one. `None` is zero."""
        changed = self.inactive_cells.copy()
        if old is not None:
            changed ^= old.inactive_cells
            changed[old.cut] = True
        changed[self.cut] = True
        return np.flatnonzero(changed)

    def blocks_of(self, cells: Indices) -> Array:
        """Return the blocks of some sorted cells, with shape `(cells, nodes, nodes)`."""
        blocks = self.density.masses(self.element, cells)
        blocks[~self.inactive_cells[cells]] = 0.0
        _, in_cells, in_cut = np.intersect1d(cells, self.cut, True, return_indices=True)
        blocks[in_cells] = self.blocks[in_cut]
        return blocks


@dataclass(frozen=True, eq=False)
class Clipped:
    """The function f that a law makes of q and the bounds on `n` cells; as a rule, the control.

    Attributes:
        element: The basis φ of q and the bounds.
        volume: The volume element, with which the sets are measured.
        density: The weight of all other integrals: `volume`, perhaps times a weight of the cost.
        law: The law.
        arguments: The nodal arrays of q, lower and upper. That of q has the full shape `(nodes,
            n)`.
        accuracy: The accuracy of the rules on curved cuts.
    """

    element: Element
    volume: Density
    density: Density
    law: Law
    arguments: Sequence[Array]
    accuracy: Accuracy = Accuracy.FINE

    @property
    def degree(self) -> int:
        """The degree of φ_i φ_j times the density."""
        return 2 * self.element.degree + self.density.element.degree

    def at(self, cells: Indices, points: Array) -> Array:
        """Return f at points of shape `(P, m, tdim)` or `(P, 1, tdim)` in `m` cells: `(P, m)`."""
        arguments = [
            self.element.evaluate(select(nodal, cells), points) for nodal in self.arguments
        ]
        return np.broadcast_to(self.law.value(arguments), (len(points), len(cells)))

    @cached_property
    def whole(self) -> Mask:
        """For each cell, whether f is one polynomial on it."""
        return self._labels() != CUT

    def rules(
        self, cells: Indices, degree: int, other: Array | None = None
    ) -> Iterator[tuple[Indices, Rule]]:
        """Yield batches of `cells` with rules of `degree` that follow the kinks of f.

        Given the nodal array `other`, they also follow the kinks of the defect against it.
        """
        return cut_rules(self.element, *self._levels(other), cells, degree, self.accuracy)

    def _levels(self, other: Array | None) -> tuple[list[Array], Levels]:
        """Return the functions and the levels of the kinks of f, and of its defect, if asked."""
        functions, levels = self.law.level_functions(*self.arguments), self.law.levels
        if other is None:
            return functions, levels
        return [*functions, other], levels + [(len(functions), k) for k in self.law.thresholds]

    def integrals(self, other: Array = _ZERO) -> Integrals:
        """Return the integrals of f, with its squared distance from the nodal array `other`."""
        return self._integrals(VALUE, other)

    def defect_squared(self, other: Array) -> float:
        """Return an upper bound of ∫ (ζ / alpha)², for the defect ζ of the error bound.

        `other` is the nodal array of q for the adjoint that the control produces.
        """
        margin = 1.0 if self.element.linear else _DEFECT_MARGIN
        return self._integrals(DEFECT, other, margin).square

    def inactive_mass(self) -> InactiveMass:
        """Return X = ∫ χ φ_i φ_j, where χ marks the inactive set.

        Its rules have positive weights, so it is symmetric and semidefinite.
        """
        labels = self._labels()
        cut = np.flatnonzero(labels == CUT)
        blocks = self._cut_masses(cut)
        return InactiveMass(self.element, self.density, labels == INACTIVE, cut, blocks)

    def _cut_masses(self, cut: Indices) -> Array:
        """Return the blocks of X on these cut cells."""
        if self._has_linear_pieces:
            return self._on_linear_pieces(cut, MASS, _ZERO)[0]
        to_products = self.element.to_products
        blocks = np.zeros((len(cut), self.element.size, self.element.size))
        start = 0
        for cells, rule in self.rules(cut, self.degree):
            batch = blocks[start : start + len(cells)]
            self._integrate_batch(cells, rule, VALUE, _ZERO, blocks=batch)
            batch[:] = to_products.T @ batch @ to_products
            start += len(cells)
        return blocks

    @property
    def _has_linear_pieces(self) -> bool:
        weights_are_constant = not (self.density.element.degree or self.volume.element.degree)
        return self.element.linear and weights_are_constant

    def _on_linear_pieces(self, cut: Indices, task: int, other: Array) -> tuple[Array, Array]:
        functions, levels = self._levels(other)
        if task != DEFECT:
            levels = self.law.levels
        weights = self.density.volumes[cut], self.volume.volumes[cut]
        return integrate_linear_pieces(self.law, functions, levels, cut, task, *weights)

    @cached_property
    def _kernel_arrays(self) -> list[Array]:
        """The nodal arrays of q, lower and upper, in the form that the kernels take."""
        return [_for_kernels(nodal) for nodal in self.arguments]

    def _labels(self, task: int = VALUE, other: Array = _ZERO) -> Indices:
        """Return each cell's set, or `CUT` if the task's integrand may have a kink in it."""
        q, lower, upper = self._kernel_arrays
        labels = np.empty(q.shape[1], dtype=np.int8)
        conversion = _NO_MATRIX if self.element.linear else self.element.to_bernstein
        work, regions = sorting_work(len(q))
        sort_cells(q, lower, upper, other, self.law.gamma, task, conversion, labels, work, regions)
        return labels

    def _integrals(self, task: int, other: Array, margin: float = 1.0) -> Integrals:
        """Return the integrals of f (task `VALUE`) or of its defect against `other` (`DEFECT`).

        The cut cells' share of all but the moments is multiplied by `margin`.
        """
        q, lower, upper = self._kernel_arrays
        other = _for_kernels(other)
        labels = self._labels(task, other)
        moments = np.empty(q.shape)
        totals = np.zeros(TOTAL_COUNT)
        tensor = mass_tensor(self.element, self.density.element)
        integrate_whole(
            q, lower, upper, other, self.law.gamma, self.law.excess, task,
            labels, tensor, self.density.nodal, self.volume.volumes,
            moments, totals, *mass_work(tensor),
        )  # fmt: skip
        totals += margin * self._integrate_cut(np.flatnonzero(labels == CUT), task, other, moments)
        return Integrals(
            moments, totals[SQUARE], totals[ABSOLUTE], totals[DISTANCE], totals[SIZES:]
        )

    def _integrate_cut(self, cut: Indices, task: int, other: Array, moments: Array) -> Array:
        """Fill in the `moments` of the cut cells, and return their totals."""
        if self._has_linear_pieces:
            results, totals = self._on_linear_pieces(cut, task, other)
            moments[:, cut] = results[..., 0].T
            return totals
        totals = np.zeros(TOTAL_COUNT)
        for function, cells, rule in self._batches(cut, task, other):
            batch = np.zeros((len(cells), len(moments)))
            function._integrate_batch(cells, rule, task, other, moments=batch, totals=totals)
            moments[:, cells] = (batch @ self.element.to_products).T
        return totals

    def _batches(
        self, cut: Indices, task: int, other: Array
    ) -> Iterator[tuple["Clipped", Indices, Rule]]:
        """Yield the function to integrate for a task, a batch of the cells `cut`, and their rule.

        The function is this one, except for a shortcut. Where |other - q| ≤ δ, the defect vanishes
        unless q is within δ of the inactive range, and is never more than |other - q|. Bounds that
        are wider by δ thus give an upper bound, with no cut along `other`. That halves the work
        near the solution, where δ is small. With rough loads, a less sharp bound will do anywhere.
        """
        if task != DEFECT:
            yield from ((self, *batch) for batch in self.rules(cut, self.degree))
            return
        cheap = replace(self, accuracy=self.accuracy.cheaper)
        if len(cut) and not self.element.linear and not self.law.gamma:
            q, lower, upper = (select(nodal, cut) for nodal in self.arguments)
            delta = np.abs(self.element.to_bernstein @ (select(other, cut) - q)).max(axis=0)
            scale = np.minimum(np.ptp(q, axis=0), (upper - lower).min(axis=0))
            near = (delta <= _SMALL_CHANGE * scale) | (self.accuracy is Accuracy.ROUGH)
            wider = cheap._with_wider_bounds(cut, delta)
            yield from ((wider, *batch) for batch in wider.rules(cut[near], self.degree))
            cut = cut[~near]
        yield from ((cheap, *batch) for batch in cheap.rules(cut, self.degree, other))

    def _with_wider_bounds(self, cells: Indices, delta: Array) -> "Clipped":
        """Return the function whose two bounds lie `delta[k]` further out on `cells[k]`."""
        q, lower, upper = self.arguments
        shift = np.zeros((1, q.shape[1]))
        shift[0, cells] = delta
        return replace(self, arguments=[q, lower - shift, upper + shift])

    def _integrate_batch(
        self,
        cells: Indices,
        rule: Rule,
        task: int,
        other: Array,
        *,
        moments: Array = _NO_MATRIX,
        totals: Array = _NO_VECTOR,
        blocks: Array = _NO_BLOCKS,
    ) -> None:
        """Add the integrals over some cut cells to `moments` and `totals`, or else to `blocks`.

        The moments and the blocks are in the basis of products, as in `integrate_pieces`.
        """
        q, lower, upper, other = (
            _in_products(self.element, nodal, cells) for nodal in (*self.arguments, other)
        )
        density = _polynomials(self.density, cells)
        # A volume without cells tells the kernel to use the density, which it has evaluated anyway.
        volume = _polynomials(self.volume, cells[:0] if self.volume is self.density else cells)
        steps = self.element.bernstein.products.steps
        integrate_pieces(
            rule.parent, rule.points, rule.weights, steps,
            q, lower, upper, other, self.law.gamma, self.law.excess, task,
            density, volume,
            moments, blocks, totals, pieces_work(steps, density.steps, volume.steps),
        )  # fmt: skip


def _for_kernels(array: Array) -> Array:
    """Return the array as a contiguous and writable one. Numba would compile anew for others."""
    return np.require(array, np.float64, ["C", "W"])


def _in_products(element: Element, nodal: Array, cells: Indices) -> Array:
    """Return a nodal array's coefficients in the basis of products, with shape `(cells, size)`.

    A function that is constant on each cell keeps its one coefficient.
    """
    values = np.empty((len(cells), len(nodal)))
    values[:] = select(nodal, cells).T
    return values if len(nodal) == 1 else values @ element.to_products.T


def _polynomials(density: Density, cells: Indices) -> Polynomials:
    """Return a density on some cells, in the form that `integrate_pieces` takes."""
    element = density.element
    coefficients = _in_products(element, density.nodal, cells)
    return Polynomials(coefficients, element.bernstein.products.steps)
