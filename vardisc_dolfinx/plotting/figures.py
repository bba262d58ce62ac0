"""Whole figures. Rank 0 draws them, without a display; the other ranks get `None`."""

from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ..arrays import Array
from ..errors import InputError, VardiscError
from ..io.paths import PathLike, writable
from ..modeling.data import real_array
from ..parallel import collectively
from .style import Style
from .subjects import Chart, FunctionRow, Subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _drawn_on_root(
    comm: MPI.Comm, path: PathLike | None, draw: Callable[[], "Figure"]
) -> "Figure | None":
    """Call `draw` on rank 0, save its figure if there is a `path`, and return it there.

    Only `draw` may import the modules that need matplotlib. Its errors are raised on all ranks.
    """
    target = None if path is None else writable(comm, path, (".png", ".pdf", ".svg"))
    figure = None
    with collectively(comm):
        if comm.rank == 0:
            if find_spec("matplotlib") is None:
                raise VardiscError("Pictures need matplotlib: install the extra [plot].")
            figure = draw()
            if target is not None:
                figure.savefig(target, dpi=130, bbox_inches="tight")
    return figure


def picture(
    comm: MPI.Comm, subjects: Sequence[Subject | Chart], path: PathLike | None, style: Style
) -> "Figure | None":
    """Draw a panel for each frame of each subject, and save the figure if there is a `path`.

    Returns:
        The matplotlib Figure on rank 0, and `None` on the others.
    """
    gathered = [subject.gathered(style.section) for subject in subjects]

    def draw() -> "Figure":
        from .canvas import Canvas

        rows: list[FunctionRow | Chart] = []
        for whole in gathered:
            assert whole is not None  # This is rank 0.
            rows += whole.rows(style)
        aspect = max(row.aspect for row in rows)
        canvas = Canvas(style.ax, [row.panel_count for row in rows], aspect)
        for row in rows:
            row.draw(canvas, style)
        return canvas.figure

    return _drawn_on_root(comm, path, draw)


def plot_l_curve(
    comm: MPI.Comm,
    alphas: Array,
    state_costs: Array,
    distances: Array,
    path: PathLike | None,
    ax: "Axes | None",
) -> "Figure | None":
    """Draw the L-curve of `Path.plot`, and return its figure on rank 0."""

    def draw() -> "Figure":
        from .canvas import Canvas
        from .graphs import draw_l_curve

        canvas = Canvas(ax, [1], aspect=0.86)
        draw_l_curve(canvas, alphas, state_costs, distances)
        return canvas.figure

    return _drawn_on_root(comm, path, draw)


def plot_convergence(
    h: npt.ArrayLike | Mapping[str, npt.ArrayLike],
    errors: npt.ArrayLike | Mapping[str, npt.ArrayLike],
    path: PathLike | None = None,
    *,
    order: float | Sequence[float] = 2,
    xlabel: str = "h",
    comm: MPI.Comm = MPI.COMM_WORLD,
    ax: "Axes | None" = None,
) -> "Figure | None":
    """Draw errors on logarithmic axes, with dashed reference slopes.

    Args:
        h: The mesh sizes, or a dict of them with the keys of `errors`.
        errors: The errors, or a dict from the names of several curves to their errors.
        path: A .png, .pdf or .svg file to write.
        order: The reference slope of the first curve, or one for each of the first curves.
        xlabel: What `h` stands for.
        comm: The ranks that make this call.
        ax: The matplotlib Axes to draw into. The default is a new figure.

    Returns:
        The matplotlib Figure on rank 0, and `None` on the others.
    """
    named_errors = errors if isinstance(errors, Mapping) else {"error": errors}
    curves: dict[str, tuple[Array, Array]] = {}
    for name, values in named_errors.items():
        x = real_array(h[name] if isinstance(h, Mapping) else h, "h")
        y = real_array(values, "errors")
        if x.ndim != 1 or x.shape != y.shape or not x.size or not (np.r_[x, y] > 0).all():
            raise InputError("`h` and `errors` must be lists of positive numbers, of one length.")
        curves[name] = x, y

    def draw() -> "Figure":
        from .canvas import Canvas
        from .graphs import draw_convergence

        canvas = Canvas(ax, [1], aspect=0.86)
        draw_convergence(canvas, curves, np.atleast_1d(order), xlabel)
        return canvas.figure

    return _drawn_on_root(comm, path, draw)
