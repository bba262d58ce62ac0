"""Draw the simplices of one component of a control into matplotlib's axes."""

from itertools import combinations
from typing import Any

import numpy as np

from ..arrays import Array
from ..laws.pointwise import INACTIVE, LOWER, UPPER, ZERO
from ..quadrature.planar import split
from .refined import Refined

SETS = {
    LOWER: ("lower bound", "tab:blue"),
    INACTIVE: ("inactive", "tab:green"),
    UPPER: ("upper bound", "tab:red"),
    ZERO: ("zero", "tab:gray"),
}


def component(refined: Refined, k: int) -> Refined:
    """One scalar component. Of tetrahedra, it is the section at half height."""
    one = Refined(
        refined.x, refined.values[:, :, [k]], refined.gaps[:, :, [k]], refined.labels[:, [k]]
    )
    if one.x.shape[1] < 4:
        return one
    height = np.full_like(one.values, (one.x[..., 2].min() + one.x[..., 2].max()) / 2)
    pieces = split(np.concatenate([one.x, height, one.values, one.gaps[:, :, 0]], axis=2), [(2, 3)])
    on_plane = pieces.values[..., 2] == pieces.values[..., 3]
    touching = on_plane.sum(axis=1) == 3
    faces = pieces.values[touching][on_plane[touching]].reshape(-1, 3, pieces.values.shape[2])
    labels = one.labels[pieces.parent[touching]]
    return Refined(faces[..., :2], faces[..., 4:5], faces[:, :, None, 5:], labels)


def draw_map(figure: Any, position: tuple[int, int, int], u: Refined) -> Any:
    """Colours on the domain with the borders of the sets; a graph where there is one dimension."""
    if u.x.shape[1] < 3:
        return draw_graph(figure, position, u)
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.ticker import MaxNLocator
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    low, high = u.values.min(), u.values.max()
    margin = 1e-6 * (high - low) + 1e-9 * max(abs(low), abs(high)) or 1.0
    limits = low - margin, high + margin
    if u.x.shape[2] == 2:
        axes = figure.add_subplot(*position, aspect="equal", xlabel="x", ylabel="y")
        grid = *u.x.reshape(-1, 2).T, np.arange(u.values.size).reshape(-1, 3)
        if len(u.x) < 10_000:
            colours = axes.tricontourf(*grid, u.values.ravel(), np.linspace(*limits, 101))
        else:  # Contours would take minutes, and one colour for each triangle looks the same.
            colours = axes.tripcolor(*grid, facecolors=u.values.mean(axis=(1, 2)))
        colours.set_rasterized(True)
        axes.margins(0)
        axes.add_collection(LineCollection(_borders(u), colors="tab:red", linewidths=1.2))
        if (zero := u.labels[:, 0] == ZERO).any():
            axes.add_collection(
                PolyCollection(u.x[zero], color="0.87", antialiased=False, linewidth=0)
            )
            axes.legend(handles=axes.fill([], [], "0.87", label="zero"), loc="upper right")
    else:
        # The borders are thin polygons of the same collection, so that they too can be hidden.
        axes = _space(figure, position, u.x, "z")
        borders = _borders(u)
        colours = Poly3DCollection([*u.x, *borders[:, [0, 1, 1]]], antialiased=False, zsort="max")
        colours.set_array(np.r_[u.values.mean(axis=(1, 2)), np.full(len(borders), np.nan)])
        colours.set_edgecolor([(0, 0, 0, 0)] * len(u.x) + [(0.84, 0.15, 0.16, 1)] * len(borders))
        axes.add_collection3d(colours)
        axes.set_box_aspect(np.ptp(u.x, axis=(0, 1)) + 1e-2 * np.ptp(u.x), zoom=0.85)
    colours.set_clim(*limits)
    figure.colorbar(colours, ax=axes, shrink=0.85, ticks=MaxNLocator(8))
    return axes


def draw_graph(figure: Any, position: tuple[int, int, int], u: Refined) -> Any:
    """The value as height, with a colour for each set. Jumps stay open."""
    from matplotlib.collections import LineCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    if u.x.shape[2] == 3 and u.x.shape[1] == 3:
        return draw_map(figure, position, u)
    points, labels = np.concatenate([u.x[..., :2], u.values], axis=2), u.labels[:, 0]
    colours = [SETS[label][1] for label in labels]
    flat = u.x.reshape(-1, u.x.shape[2])
    spans = np.linalg.svd(flat - flat.mean(axis=0), compute_uv=False)
    if len(spans) == 1 or spans[1] <= 1e-9 * spans[0]:  # The control lives on a straight line.
        along = int(np.ptp(flat, axis=0).argmax())
        points = np.concatenate([u.x[..., [along]], u.values], axis=2)
        axes = figure.add_subplot(*position, xlabel="xyz"[along], ylabel="control")
        axes.add_collection(LineCollection(points, colors=colours, linewidths=2))
        axes.scatter(*points[:, 0].T, c=colours, s=30 * (points.shape[1] == 1))
    else:
        axes = _space(figure, position, points, "control")
        if points.shape[1] == 2:
            axes.add_collection3d(
                Line3DCollection(points * [1, 1, 0] + [0, 0, u.values.min()], colors="0.8")
            )
            axes.add_collection3d(Line3DCollection(points, colors=colours, linewidths=2.5))
        else:
            clockwise = np.linalg.det(u.x[:, 1:] - u.x[:, :1]) < 0  # Shading follows the normal.
            points[clockwise] = points[clockwise, ::-1]
            axes.add_collection3d(
                Poly3DCollection(points, facecolors=colours, shade=True, antialiased=False)
            )
    for label in np.unique(labels):
        axes.plot([], [], color=SETS[label][1], label=SETS[label][0])
    axes.legend(fontsize="small", loc="upper left")
    return axes


def _space(figure: Any, position: tuple[int, int, int], points: Array, height: str) -> Any:
    axes = figure.add_subplot(*position, projection="3d", xlabel="x", ylabel="y", zlabel=height)
    axes.auto_scale_xyz(*points.reshape(-1, 3).T)
    axes.set_box_aspect(None, zoom=0.85)
    axes.locator_params(nbins=4)
    return axes


def _borders(u: Refined) -> Array:
    """The edges of inactive triangles along which q equals a threshold."""
    on_level, free = u.gaps[:, :, 0] == 0, u.labels[:, 0] == INACTIVE
    pairs = [list(pair) for pair in combinations(range(3), 2)]
    return np.concatenate([u.x[free & on_level[:, e].all(axis=1).any(axis=1)][:, e] for e in pairs])
