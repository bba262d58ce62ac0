"""Whole figures. Rank 0 draws them, without a display; the other ranks get `None`."""

from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ..errors import InputError, VardiscError
from ..io.paths import PathLike, writable
from ..modeling.data import real_array
from ..parallel import collectively
from .style import Style
from .views import Chart, Subject, View, gathered


def _figure(comm: MPI.Comm, path: PathLike | None, draw: Callable[[], Any]) -> Any:
    """The figure of `draw`, which alone may import the modules that need matplotlib."""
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
    comm: MPI.Comm,
    subjects: Sequence[Subject | Chart],
    path: PathLike | None,
    style: Style,
    as_graphs: bool = False,
) -> Any:
    """A panel for each frame of each subject. `as_graphs` prefers heights to colours."""
    views = [s if isinstance(s, Chart) else gathered(s, style.section) for s in subjects]

    def draw() -> Any:
        from .canvas import Canvas
        from .graphs import draw_chart

        rows: list[View | Chart] = []
        joined = np.size(np.array(style.ax, dtype=object)) == 1 and style.ax is not None
        for subject, view in zip(subjects, views, strict=True):
            assert view is not None
            if isinstance(view, View) and isinstance(subject, Subject) and subject.shape:
                apart = not joined and (subject.by_component or view.vectors is None)
                rows += view.components() if apart else [view]
            else:
                rows.append(view)
        counts = [len(row.frames) if isinstance(row, View) else 1 for row in rows]
        aspect = max(row.aspect if isinstance(row, View) else 0.8 for row in rows)
        canvas = Canvas(style.ax, counts, aspect)
        for row in rows:
            if isinstance(row, Chart):
                draw_chart(canvas, row, style)
            else:
                _draw_view(canvas, row, style, as_graphs)
        return canvas.figure

    return _figure(comm, path, draw)


def _draw_view(canvas: Any, view: View, style: Style, as_graph: bool) -> None:
    """Lines get heights where those show as much as colours would; all else gets colours."""
    from .graphs import draw_graphs, is_straight
    from .maps import draw_maps

    u = view.frames[0]
    (_, vertices, gdim), scalar = u.x.shape, u.values.shape[2] == 1
    if vertices < 3 and (gdim == 1 or vertices == 1):
        as_graph = True
    elif vertices < 3 and not as_graph and view.vectors is None:
        as_graph = style.cmap is None and style.norm is None
        as_graph &= is_straight(u) or (gdim == 2 and not canvas.is_flat)
    elif gdim == 3:
        as_graph = False
    name = view.title if scalar else f"|{view.title}|"
    panels = (draw_graphs if as_graph else draw_maps)(canvas, view, style)
    for axes, caption in zip(panels, view.captions, strict=True):
        axes.set_title(", ".join(filter(None, [name, caption])), fontsize="medium")


def plot_convergence(
    h: npt.ArrayLike | Mapping[str, npt.ArrayLike],
    errors: npt.ArrayLike | Mapping[str, npt.ArrayLike],
    path: PathLike | None = None,
    *,
    order: float | Sequence[float] = 2,
    xlabel: str = "h",
    comm: MPI.Comm = MPI.COMM_WORLD,
    ax: Any = None,
) -> Any:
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
    curves = {}
    for name, values in (errors if isinstance(errors, Mapping) else {"error": errors}).items():
        x, y = (
            real_array(h[name] if isinstance(h, Mapping) else h, "h"),
            real_array(values, "errors"),
        )
        if x.ndim != 1 or x.shape != y.shape or not x.size or not (np.r_[x, y] > 0).all():
            raise InputError("`h` and `errors` must be lists of positive numbers, of one length.")
        curves[name] = x, y

    def draw() -> Any:
        from .canvas import Canvas

        canvas = Canvas(ax, [1], 0.86)
        axes = canvas.axes(xscale="log", yscale="log", xlabel=xlabel, ylabel="error")
        lines = [axes.plot(x, y, "o-", label=name)[0] for name, (x, y) in curves.items()]
        for line, (x, y), slope in zip(lines, curves.values(), np.atleast_1d(order), strict=False):
            reference = 0.5 * y[-1] * (x / x[-1]) ** slope
            axes.plot(
                x, reference, "--", color=line.get_color(), alpha=0.6, label=f"slope {slope:g}"
            )
        span = np.ptp(np.log10(axes.get_xlim()))
        if span < 2:  # The usual ticks would be too few.
            ticks = next(iter(curves.values()))[0]
            axes.set_xticks(ticks, [f"{tick:.2g}" for tick in ticks])
            axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
        return canvas.figure

    return _figure(comm, path, draw)
