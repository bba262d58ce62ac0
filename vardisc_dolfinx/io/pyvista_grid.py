"""The cut mesh of a control, for pyvista."""

from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from ..errors import VardiscError
from ..parallel import collectively
from .refined import LinearPieces

if TYPE_CHECKING:
    import pyvista

# VTK's codes of the point, the interval, the triangle and the tetrahedron, by their vertices.
_CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 10}


def pyvista_grid(
    comm: MPI.Comm, u: LinearPieces, shape: tuple[int, ...]
) -> "pyvista.UnstructuredGrid":
    """Return this rank's simplices as a grid, with the fields of a control of this `shape`."""
    with collectively(comm):
        try:
            import pyvista
        except ImportError:
            raise VardiscError("`to_pyvista` needs pyvista: install the extra [pyvista].") from None
    n, vertices, gdim = u.x.shape
    order = np.arange(n * vertices).reshape(n, vertices)
    if vertices == 4:  # VTK's volumes and integrals carry the sign of the orientation.
        inverted = np.linalg.det(u.x[:, 1:] - u.x[:, :1]) < 0
        order[inverted] = order[inverted][:, [1, 0, 2, 3]]
    padding = (0, 0), (0, 3 - gdim)  # VTK's points and vectors have three components.
    grid = pyvista.UnstructuredGrid(
        np.column_stack([np.full(n, vertices), order]).ravel(),
        np.full(n, _CELL_TYPES[vertices], dtype=np.uint8),
        np.pad(u.x.reshape(-1, gdim), padding),
    )
    values, labels = u.named_fields(shape)
    for name, nodal in values.items():
        flat = nodal.reshape(-1, nodal.shape[2])
        grid.point_data[name] = np.pad(flat, padding) if flat.shape[1] > 1 else flat[:, 0]
    for name, label in labels.items():
        grid.cell_data[name] = label
    return grid
