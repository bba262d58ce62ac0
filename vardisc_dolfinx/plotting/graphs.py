"""Draw values as heights: functions along lines, Newton iterates, and amplitudes."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from ..arrays import Array
from ..io.refined import LinearPieces
from ..quadrature.pointwise import INACTIVE, LOWER, UPPER, ZERO
from .canvas import Canvas
from .shapes import magnitude
from .style import Style
from .views import Chart, View

SETS = {
    LOWER: ("lower bound", "tab:blue"),
    INACTIVE: ("inactive", "tab:green"),
    UPPER: ("upper bound", "tab:red"),
    ZERO: ("zero", "tab:gray"),
}


def is_straight(u: LinearPieces) -> bool:
    """Whether the function lives on a straight line."""
    flat = u.x.reshape(-1, u.x.shape[2])
    spans = np.linalg.svd(flat - flat.mean(axis=0), compute_uv=False)
    return len(spans) == 1 or bool(spans[1] <= 1e-9 * spans[0])


def draw_graphs(canvas: Canvas, view: View, style: Style) -> list[Any]:
    """All frames on one scale, with a colour for each set. Jumps stay open. Returns their axes."""
    heights = [magnitude(u.values) for u in view.frames]
    low, high = min(h.min() for h in heights), max(h.max() for h in heights)
    margin = max(0.05 * (high - low), 1e-6 * abs(high)) or 1.0
    limits = (
        low - margin if style.vmin is None else style.vmin,
        high + margin if style.vmax is None else style.vmax,
    )
    panels = []
    for u, height in zip(view.frames, heights, strict=True):
        # With several components, a point is active if one of them is.
        labels = np.take_along_axis(u.labels, np.abs(u.labels).argmax(axis=1)[:, None], 1)[:, 0]
        inks = [SETS[label][1] for label in labels]
        draw = _along_line if is_straight(u) else _over_plane
        panels.append(axes := draw(canvas, view, u.x, height[..., None], inks, limits))
        if u.gaps.shape[3]:
            for label in np.unique(labels):
                axes.plot([], [], color=SETS[label][1], label=SETS[label][0])
            axes.legend(fontsize="small", loc="upper left" if axes.name == "3d" else "best")
    return panels


def _along_line(
    canvas: Canvas, view: View, x: Array, height: Array, inks: list[str], limits: tuple[float, ...]
) -> Any:
    along = int(np.ptp(x, axis=(0, 1)).argmax())
    points = np.concatenate([x[..., [along]], height], axis=2)
    axes = canvas.axes(xlabel=view.names[along])
    axes.add_collection(LineCollection(points, colors=inks, linewidths=2))
    axes.scatter(*points[:, 0].T, c=inks, s=30 * (points.shape[1] == 1))
    if x.shape[2] == 1:  # The axis spans the whole part.
        axes.update_datalim([(end, limits[0]) for end in view.outline.ravel()])
    axes.autoscale_view()
    axes.set_ylim(limits)
    return axes


def _over_plane(
    canvas: Canvas, view: View, x: Array, height: Array, inks: list[str], limits: tuple[float, ...]
) -> Any:
    points = np.concatenate([x, height], axis=2)
    floor = view.outline if view.outline.shape[1] == 2 else x
    floor = np.pad(floor, [(0, 0), (0, 0), (0, 1)], constant_values=limits[0])
    axes = space(canvas, np.concatenate([points.reshape(-1, 3), floor.reshape(-1, 3)]), "")
    if points.shape[1] == 2:
        axes.add_collection3d(Line3DCollection(floor, colors="0.6"))
        axes.add_collection3d(Line3DCollection(points, colors=inks, linewidths=2.5))
    else:
        clockwise = np.linalg.det(x[:, 1:] - x[:, :1]) < 0  # Shading follows the normal.
        points[clockwise] = points[clockwise, ::-1]
        axes.add_collection3d(
            Poly3DCollection(points, facecolors=inks, shade=True, antialiased=False)
        )
    axes.set(zlim=limits, xlabel=view.names[0], ylabel=view.names[1])
    return axes


def space(canvas: Canvas, points: Array, height: str) -> Any:
    """Three-dimensional axes around some points."""
    axes = canvas.axes(spatial=True, xlabel="x", ylabel="y", zlabel=height)
    axes.auto_scale_xyz(*points.T)
    axes.set_box_aspect(None, zoom=0.85)
    axes.locator_params(nbins=4)
    return axes


def draw_chart(canvas: Canvas, chart: Chart, style: Style) -> None:
    """Amplitudes as bars, or against time."""
    axes = canvas.axes(xlabel="amplitude" if chart.times is None else "t")
    axes.set_title(chart.title, fontsize="medium")
    if chart.times is None:
        axes.bar(np.arange(len(chart.values)), chart.values)
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    else:
        lines = axes.plot(chart.times, chart.values)
        if len(lines) <= 10:  # Then the colours repeat.
            axes.legend(lines, [f"u[{k}]" for k in range(len(lines))], fontsize="small")
        axes.grid(alpha=0.3)
    axes.set_ylim(style.vmin, style.vmax)
