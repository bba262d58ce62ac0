"""Draw a function as colours on its domain, with the borders of its sets."""

from copy import deepcopy
from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from ..arrays import Array, Indices
from ..errors import InputError
from ..io.refined import LinearPieces
from ..quadrature.pointwise import INACTIVE, LOWER, UPPER, ZERO
from .canvas import Canvas
from .graphs import space
from .shapes import arrows, borders, creases, dashes, magnitude, tiles
from .style import Style
from .views import View

# The name, the colour and the width of each set's border.
_BORDERS = {
    LOWER: ("lower bound", "deepskyblue", 1.2),
    UPPER: ("upper bound", "red", 2.0),
    ZERO: ("zero", "0.6", 1.0),
}
_ZERO_SET, _OUTLINE = "0.87", "0.15"


def draw_maps(canvas: Canvas, view: View, style: Style) -> list[Any]:
    """All frames, on one colour scale. Returns their axes."""
    scale = _scale(np.concatenate([magnitude(u.values).ravel() for u in view.frames]), style)
    across = 16 if len(view.frames) == 1 else 10
    quivers = [arrows(w, across) for w in view.vectors or ()]
    longest = max((magnitude(w).max() for _, w in quivers), default=0.0)
    spacing = np.ptp(view.frames[0].x, axis=(0, 1)).max() / across
    panels, sets = [], set()
    for k, u in enumerate(view.frames):
        lines, kinds = borders(u)
        spatial = u.x.shape[2] == 3
        panels.append((_in_space if spatial else _in_plane)(canvas, view, u, scale, lines, kinds))
        sets |= {*kinds.tolist(), *u.labels[u.labels == ZERO][:1].tolist()}
        if longest:
            points, vectors = quivers[k]
            _quiver(panels[-1], points, vectors * (0.9 * spacing / longest), u.x.shape[1] == 2)
    if sets:
        _legend(panels[0], sorted(sets))
    if style.colorbar and panels[-1].name == "3d":
        panels[-1].figure.colorbar(scale, ax=panels, shrink=0.7, pad=0.1)
    elif style.colorbar:
        height = max(1.0, 0.4 / view.aspect)  # The bar of a flat part needs room for its ticks.
        bar = panels[-1].inset_axes((1.04, (1 - height) / 2, 0.045, height))
        panels[-1].figure.colorbar(scale, cax=bar)
    return panels


def _scale(values: Array, style: Style) -> ScalarMappable:
    if isinstance(style.norm, colors.Normalize) and (style.vmin, style.vmax) != (None, None):
        raise InputError("`norm` has its own limits: leave `vmin` and `vmax` out.")
    try:
        scale = ScalarMappable(deepcopy(style.norm), style.cmap)
        scale.set_clim(style.vmin, style.vmax)
        scale.norm.autoscale_None(values)
        low, high = scale.get_clim()
        if 0 <= high - low <= 1e-9 * abs(high):  # Rounding must not fill the colour scale.
            margin = 1e-3 * abs(high) or 1.0
            scale.set_clim(low - margin, high + margin)
        scale.to_rgba(values[:1])
    except (TypeError, ValueError) as error:
        raise InputError(f"matplotlib refuses `cmap`, `norm`, `vmin` or `vmax`: {error}") from None
    return scale


def _in_plane(
    canvas: Canvas, view: View, u: LinearPieces, scale: ScalarMappable, lines: Array, kinds: Indices
) -> Any:
    axes = canvas.axes(aspect="equal", xlabel=view.names[0], ylabel=view.names[1])
    x, values = tiles(u, 160)
    paint = {"array": values, "cmap": scale.cmap, "norm": scale.norm, "rasterized": True}
    inks, widths = ([_BORDERS[kind][i] for kind in kinds] for i in (1, 2))
    zero = u.x[(u.labels == ZERO).all(axis=1)]
    if u.x.shape[1] == 3:
        axes.add_collection(PolyCollection(x, antialiased=False, linewidth=0, **paint))
        axes.add_collection(LineCollection(lines, colors=inks, linewidths=widths, capstyle="round"))
        axes.add_collection(
            PolyCollection(zero, color=_ZERO_SET, antialiased=False, linewidth=0, rasterized=True)
        )
        axes.margins(0)
    else:
        axes.add_collection(LineCollection(x, linewidths=6, capstyle="round", zorder=3, **paint))
        axes.scatter(*lines[:, 0].T, c=inks, s=45, edgecolors="white", zorder=4)
        axes.add_collection(LineCollection(zero, colors=_ZERO_SET, linewidths=6, zorder=3))
    if view.outline.shape[1] == 2:
        axes.add_collection(LineCollection(view.outline, colors=_OUTLINE, linewidths=0.8))
    axes.autoscale_view()
    return axes


def _in_space(
    canvas: Canvas, view: View, u: LinearPieces, scale: ScalarMappable, lines: Array, kinds: Indices
) -> Any:
    points = np.concatenate([u.x.reshape(-1, 3), view.outline.reshape(-1, 3)])
    axes = space(canvas, points, "z")
    axes.set_box_aspect(np.ptp(points, axis=0) + 1e-2 * np.ptp(points, axis=0).max(), zoom=0.85)
    x, values = tiles(u, 50)
    edge = creases(view.outline) if view.outline.shape[1] == 3 else view.outline
    edge = edge if edge.shape[1] == 2 else np.zeros((0, 2, 3))
    if u.x.shape[1] == 2:
        paint = {"array": values, "cmap": scale.cmap, "norm": scale.norm}
        axes.add_collection3d(Line3DCollection(x, linewidths=4, **paint))
        axes.scatter(*lines[:, 0].T, c=[_BORDERS[kind][1] for kind in kinds], s=45)
        if len(edge):
            axes.add_collection3d(Line3DCollection(edge, colors=_OUTLINE, linewidths=0.6))
        return axes
    # matplotlib sorts by depth within a collection only. So the lines become thin polygons among
    # the others, a little nearer to the eye than the surface that they lie on.
    lines, kinds = np.concatenate([lines, edge]), np.r_[kinds, np.full(len(edge), INACTIVE)]
    if len(lines):
        lines, kinds = dashes(lines, kinds, 80)
    up, around = np.radians([axes.elev, axes.azim])
    eye = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    lines = lines + 0.03 * np.ptp(points, axis=0).max() * eye
    inks = colors.to_rgba_array([_BORDERS[k][1] if k != INACTIVE else _OUTLINE for k in kinds])
    faces = np.concatenate([scale.to_rgba(values), inks])
    edges = np.concatenate([np.zeros((len(x), 4)), inks])
    options = {"antialiased": False, "zsort": "max", "rasterized": True, "linewidths": 1.2}
    polygons = np.concatenate([x, lines[:, [0, 1, 1]]])
    axes.add_collection3d(Poly3DCollection(polygons, facecolors=faces, edgecolors=edges, **options))
    axes.set_proj_type("ortho")
    return axes


def _quiver(axes: Any, points: Array, vectors: Array, on_lines: bool) -> None:
    """Arrows whose lengths are in the units of the axes."""
    if axes.name == "3d":
        axes.computed_zorder = False
        axes.quiver(*points.T, *vectors.T, color="black", linewidth=0.8, zorder=5)
        return
    options: dict[str, Any] = {"color": "white", "edgecolor": "black", "linewidth": 0.3}
    if on_lines:
        options, vectors = {"color": "black"}, 2 * vectors
        axes.update_datalim(points + vectors)
        axes.autoscale_view()
    axes.quiver(
        *points.T, *vectors.T, angles="xy", scale_units="xy", scale=1, width=0.005, zorder=5,
        pivot="tail" if on_lines else "middle", **options,
    )  # fmt: skip


def _legend(axes: Any, sets: list[int]) -> None:
    handles = [
        Line2D([], [], label=name, color=ink, linewidth=width)
        if kind != ZERO
        else Line2D([], [], label=name, color=_ZERO_SET, linewidth=7)
        for kind, (name, ink, width) in _BORDERS.items()
        if kind in sets
    ]
    below = ScaledTranslation(0, -0.1 if axes.name == "3d" else -0.45, axes.figure.dpi_scale_trans)
    axes.legend(
        handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False,
        bbox_transform=axes.transAxes + below, fontsize="small", borderaxespad=0,
        columnspacing=1, handlelength=1.5,
    )  # fmt: skip
