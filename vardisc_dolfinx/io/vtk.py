"""VTK's XML files: a .pvd of all times, a .pvtu for each time, and a .vtu for each rank.

DOLFINx's `VTKFile` writes text and ignores a failed write. It also needs a mesh, which takes
quadratic time to make of a control's pieces. meshio writes neither .pvd nor .pvtu.
"""

import base64
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias
from xml.etree.ElementTree import Element, SubElement, tostring

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ..arrays import Array, Indices
from .paths import writing

#: Arrays by their names, with a row for each point or for each cell.
Fields: TypeAlias = Mapping[str, npt.NDArray[Any]]

# An array of at most so many numbers is written as text, which is about as short and can be read.
_FEW = 64
# Higher levels of zlib take several times as long, and save little on such numbers.
_FASTEST = 1
# The bytes that are compressed at once.
_BLOCK = 1 << 20
# From this version on, VTK numbers the nodes of a Lagrange hexahedron as DOLFINx does.
_FORMAT = {"version": "2.2", "byte_order": "LittleEndian", "header_type": "UInt64"}


@dataclass(frozen=True, eq=False)
class Cells:
    """One rank's cells, all of one type.

    Attributes:
        points: Their coordinates, of shape `(n, 3)`.
        nodes: For each cell, its points in VTK's order.
        kind: VTK's code of the type.
    """

    points: Array
    nodes: Indices
    kind: int

    @cached_property
    def elements(self) -> list[Element]:
        """The points and the cells in XML. They are compressed once for all times."""
        count, width = self.nodes.shape
        index = np.int32 if self.nodes.size < 2**31 else np.int64
        points, cells = Element("Points"), Element("Cells")
        points.append(_data_array("Points", self.points))
        cells.append(_data_array("connectivity", self.nodes.ravel().astype(index)))
        cells.append(_data_array("offsets", width * np.arange(1, count + 1, dtype=index)))
        cells.append(_data_array("types", np.full(count, self.kind, dtype=np.uint8)))
        return [points, cells]


@dataclass(frozen=True, eq=False)
class Grid:
    """One rank's cells, with fields at the points and on the cells. All ranks name the same."""

    cells: Cells
    point_data: Fields
    cell_data: Fields


def write_series(comm: MPI.Comm, path: Path, series: Iterable[tuple[float, Grid]]) -> None:
    """Write a grid for each time, and last the .pvd file at `path` that lists them."""
    root = Element("VTKFile", _FORMAT, type="Collection")
    collection = SubElement(root, "Collection")
    for step, (time, grid) in enumerate(series):
        pieces = [f"{path.stem}_p{rank}_{step:06d}.vtu" for rank in range(comm.size)]
        whole = f"{path.stem}{step:06d}.pvtu"
        with writing(comm, path):
            path.with_name(pieces[comm.rank]).write_bytes(_text(_piece(grid)))
            if comm.rank == 0:
                path.with_name(whole).write_bytes(_text(_list_of_pieces(grid, pieces)))
        SubElement(collection, "DataSet", timestep=repr(float(time)), part="0", file=whole)
    with writing(comm, path):
        if comm.rank == 0:
            path.write_bytes(_text(root))


def _text(root: Element) -> bytes:
    return tostring(root, encoding="utf-8", xml_declaration=True)


def _piece(grid: Grid) -> Element:
    """Return the content of a .vtu file."""
    root = Element("VTKFile", _FORMAT, type="UnstructuredGrid", compressor="vtkZLibDataCompressor")
    piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece")
    piece.set("NumberOfPoints", str(len(grid.cells.points)))
    piece.set("NumberOfCells", str(len(grid.cells.nodes)))
    for tag, fields in (("PointData", grid.point_data), ("CellData", grid.cell_data)):
        arrays = [_data_array(name, values) for name, values in fields.items()]
        SubElement(piece, tag, _shown_first(fields)).extend(arrays)
    piece.extend(grid.cells.elements)
    return root


def _list_of_pieces(grid: Grid, pieces: list[str]) -> Element:
    """Return the content of a .pvtu file."""
    root = Element("VTKFile", _FORMAT, type="PUnstructuredGrid")
    whole = SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    groups = {"PPointData": grid.point_data, "PCellData": grid.cell_data}
    for tag, fields in groups.items():
        group = SubElement(whole, tag, _shown_first(fields))
        for name, values in fields.items():
            SubElement(group, "PDataArray", _attributes(name, values))
    SubElement(SubElement(whole, "PPoints"), "PDataArray", _attributes("Points", grid.cells.points))
    for name in pieces:
        SubElement(whole, "Piece", Source=name)
    return root


def _shown_first(fields: Fields) -> dict[str, str]:
    """Return the attributes that name the scalars, vectors and tensors to show first."""
    kinds = {(): "Scalars", (3,): "Vectors", (9,): "Tensors"}
    last_first = reversed(list(fields.items()))
    return {kinds[x.shape[1:]]: name for name, x in last_first if x.shape[1:] in kinds}


def _attributes(name: str, values: npt.NDArray[Any]) -> dict[str, str]:
    """Return those that describe an array, such as the type "UInt8"."""
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
    components = values.shape[1] if values.ndim > 1 else 1
    return {"type": kind, "Name": name, "NumberOfComponents": str(components)}


def _data_array(name: str, values: npt.NDArray[Any]) -> Element:
    """Return an array in XML: the sizes of its compressed blocks and then those, in base64."""
    element = Element("DataArray", _attributes(name, values))
    if values.size <= _FEW:
        element.set("format", "ascii")
        element.text = " ".join(map(repr, values.ravel().tolist()))
        return element
    raw = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    blocks = [zlib.compress(raw[i : i + _BLOCK], _FASTEST) for i in range(0, len(raw), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, len(raw) % _BLOCK, *map(len, blocks)], dtype="<u8")
    element.set("format", "binary")
    element.text = (base64.b64encode(header.data) + base64.b64encode(b"".join(blocks))).decode()
    return element
