"""Whole figures. Rank 0 draws them, without a display; the other ranks get `None`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ..arrays import Array
from ..controls.field import Field
from ..errors import InputError, VardiscError
from ..parallel import collectively
from ..spatial.data import real_array
from .drawing import component, draw_graph, draw_map
from .paths import PathLike, writable
from .refined import Refined, refine


def _figure(comm: MPI.Comm, path: PathLike | None, panels: int, draw: Callable[[Any], None]) -> Any:
    target = None if path is None else writable(comm, path, (".png", ".pdf", ".svg"))
    figure = None
    with collectively(comm):
        if comm.rank == 0:
            try:
                from matplotlib.figure import Figure
            except ImportError:
                raise VardiscError("Pictures need matplotlib: install the extra [plot].") from None
            rows, columns = _grid(panels)
            figure = Figure(figsize=(5.2 * columns, 4.2 * rows), layout="constrained")
            draw(figure)
            if target is not None:
                figure.savefig(target, dpi=130)
    return figure


def _grid(panels: int) -> tuple[int, int]:
    columns = panels if panels < 4 else int(np.ceil(np.sqrt(panels)))
    return -(-panels // columns), columns


def control_figure(field: Field, adjoint: Array, path: PathLike | None, title: str) -> Any:
    """One panel for each component."""
    shares, count = (
        field.space.msh.comm.gather(refine(field, adjoint)),
        int(np.prod(field.space.shape)),
    )

    def draw(figure: Any) -> None:
        whole = Refined.joined(shares)
        section = ", section at half height" if whole.x.shape[1] == 4 else ""
        for k in range(count):
            axes = draw_map(figure, (*_grid(count), k + 1), component(whole, k))
            axes.set_title(title + (f"[{k}]" if field.space.shape else "") + section)

    return _figure(field.space.msh.comm, path, count, draw)


def iterates_figure(
    field: Field, adjoints: Sequence[Array], first: int, path: PathLike | None
) -> Any:
    """One panel for each step between two of the adjoints, numbered from `first`."""
    comm, count = field.space.msh.comm, len(adjoints) - 1
    shares = [comm.gather(refine(field, *adjoints[i : i + 2])) for i in range(count)]

    def draw(figure: Any) -> None:
        for i, share in enumerate(shares):
            axes = draw_graph(figure, (*_grid(count), i + 1), component(Refined.joined(share), 0))
            axes.set_title(f"Newton iterate {first + i}")

    return _figure(comm, path, count, draw)


def plot_convergence(
    h: npt.ArrayLike | Mapping[str, npt.ArrayLike],
    errors: npt.ArrayLike | Mapping[str, npt.ArrayLike],
    path: PathLike | None = None,
    *,
    order: float | Sequence[float] = 2,
    xlabel: str = "h",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Any:
    """Draw errors on logarithmic axes, with dashed reference slopes.

    Args:
        h: The mesh sizes, or a dict of them with the keys of `errors`.
        errors: The errors, or a dict from the names of several curves to their errors.
        path: A .png, .pdf or .svg file to write.
        order: The reference slope of the first curve, or one for each of the first curves.
        xlabel: What `h` stands for.
        comm: The ranks that make this call.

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

    def draw(figure: Any) -> None:
        axes = figure.add_subplot(xscale="log", yscale="log", xlabel=xlabel, ylabel="error")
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

    return _figure(comm, path, 1, draw)
