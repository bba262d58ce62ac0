"""The regularization path: the solutions for falling alphas, and their L-curve."""

from itertools import pairwise
from typing import TYPE_CHECKING, SupportsIndex, overload

import numpy as np
import numpy.typing as npt

from ..arrays import Array
from ..errors import InputError
from ..formulation.solutions import Result
from ..io.paths import PathLike
from ..modeling.data import real_array
from ..plotting.figures import plot_l_curve
from ..results.tables import html_table, text_columns
from .family import Family

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The default alphas, as multiples of the problem's scale.
_DEFAULT = 10.0 ** np.arange(1, -7, -1)


class Path(tuple[Result, ...]):
    """The solutions for falling alphas: a tuple that prints as a table."""

    @overload
    def __getitem__(self, index: SupportsIndex) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> "Path[Result]": ...
    def __getitem__(self, index: SupportsIndex | slice) -> "Result | Path[Result]":
        if isinstance(index, slice):
            return Path(super().__getitem__(index))
        return super().__getitem__(index)

    @property
    def alphas(self) -> Array:
        """The `alpha` of each solution."""
        return np.array([solution.alpha for solution in self])

    @property
    def _distances(self) -> Array:
        """‖u - reference‖ of each. Further controls count with the ratio of their alpha."""
        return np.sqrt([abs(2 * solution._tikhonov_cost / solution.alpha) for solution in self])

    def plot(self, path: PathLike | None = None, *, ax: "Axes | None" = None) -> "Figure | None":
        """Draw the L-curve: ‖u - reference‖ against `state_cost`, with alpha at each point.

        Args:
            path: A .png, .pdf or .svg file to write. A notebook shows the result without one.
            ax: The matplotlib Axes to draw into. The default is a new figure.

        Returns:
            The matplotlib Figure on rank 0, and `None` on the others.
        """
        state_costs = np.array([solution.state_cost for solution in self])
        return plot_l_curve(self[0]._comm, self.alphas, state_costs, self._distances, path, ax)

    def _rows(self) -> list[tuple[object, ...]]:
        rows: list[tuple[object, ...]] = [
            ("", "alpha", "state cost", "‖u - reference‖", "steps", "PDE solves")
        ]
        for k, (each, distance) in enumerate(zip(self, self._distances, strict=True)):
            numbers = f"{each.alpha:.2e}", f"{each.state_cost:.5e}", f"{distance:.5e}"
            rows.append((k, *numbers, each.iterations, sum(s.pde_solves for s in each.history)))
        return rows

    def __repr__(self) -> str:
        return text_columns(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


def checked_alphas(alphas: npt.ArrayLike | None) -> Array | None:
    """Return the argument `alphas` as a new array, or raise an `InputError`."""
    if alphas is None:
        return None
    values = real_array(alphas, "alphas")
    if values.ndim != 1 or not len(values) or not ((values > 0) & (values < np.inf)).all():
        raise InputError("`alphas` must be a list of positive numbers, as np.logspace(-2, -6, 5).")
    if (np.diff(values) >= 0).any():
        raise InputError(
            "`alphas` must fall, since each solve starts from the one before: pass "
            "sorted(set(alphas), reverse=True)."
        )
    return values


def follow_path(family: Family[Result], alphas: Array | None) -> Path[Result]:
    """Return the solutions for these alphas; by default for the decades around the scale."""
    if alphas is None:
        alphas = family.scale() * _DEFAULT
    shares = pairwise(np.linspace(0, 1, len(alphas) + 1).tolist())
    return Path(family.solve(*each) for each in zip(alphas.tolist(), shares, strict=True))
