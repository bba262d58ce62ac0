"""Read what was written for ParaView."""

import re
from math import factorial
from xml.etree import ElementTree

import meshio
import numpy as np
from helpers import WORLD


def read(path, index=0):
    """Vertices, point fields and cell fields of all ranks' files, simplex by simplex."""
    WORLD.Barrier()
    pvtu = path.parent / list(ElementTree.parse(path).iter("DataSet"))[index].get("file")
    found = []
    for piece in ElementTree.parse(pvtu).iter("Piece"):
        text = (pvtu.parent / piece.get("Source")).read_text()
        if 'NumberOfCells="0"' not in text:
            # meshio refuses the version number that VTK's Lagrange cells need.
            copy = path.parent / f"read_{WORLD.rank}.vtu"
            copy.write_text(re.sub(r'(<VTKFile[^>]*version=)"[^"]*"', r'\1"1.0"', text))
            grid = meshio.read(copy)
            cells = grid.cells[0].data
            fields = {k: values[cells] for k, values in grid.point_data.items()}
            fields |= {k: values[0].ravel() for k, values in grid.cell_data.items()}
            found.append(fields | {"x": grid.points[cells]})
    data = {k: np.concatenate([part[k] for part in found]) for k in found[0]}
    edges = data["x"][:, 1:] - data["x"][:, :1]
    data["volume"] = np.linalg.svd(edges, compute_uv=False).prod(axis=1) / factorial(edges.shape[1])
    return data
