"""Read what was written for ParaView, with VTK's own reader."""

from math import factorial
from xml.etree import ElementTree

import numpy as np
from helpers import WORLD
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader


def entries(path):
    WORLD.Barrier()
    return list(ElementTree.parse(path).iter("DataSet"))


def grid(path, index=0):
    """The grid of all ranks at one of the times of a .pvd file."""
    reader, complaints = vtkXMLPUnstructuredGridReader(), []
    for event in ("ErrorEvent", "WarningEvent"):
        reader.AddObserver(event, lambda *_: complaints.append(1))
    reader.SetFileName(str(path.parent / entries(path)[index].get("file")))
    reader.Update()
    assert not complaints
    return reader.GetOutput()


def arrays(data):
    return {
        data.GetArrayName(k): vtk_to_numpy(data.GetArray(k))
        for k in range(data.GetNumberOfArrays())
    }


def read(path, index=0):
    """The points `x` and all fields, cell by cell, and the volumes of simplices."""
    whole = grid(path, index)
    cells = vtk_to_numpy(whole.GetCells().GetConnectivityArray())
    cells = cells.reshape(whole.GetNumberOfCells(), -1)
    data = arrays(whole.GetPointData()) | {"x": vtk_to_numpy(whole.GetPoints().GetData())}
    data = {name: values[cells] for name, values in data.items()} | arrays(whole.GetCellData())
    edges = data["x"][:, 1:] - data["x"][:, :1]
    data["volume"] = np.linalg.svd(edges, compute_uv=False).prod(axis=1) / factorial(edges.shape[1])
    return data
