"""PDE optimal control with bounds on the control, by variational discretization.

The names here are the whole public interface.
"""

from .environment import check_dolfinx as _check_dolfinx

_check_dolfinx()

from .controls.box import SetSizes
from .controls.symbols import Amplitudes, Control
from .errors import ConvergenceError, InputError, VardiscError
from .problem import ControlProblem
from .progress import monitor
from .projection import Projection, clip
from .solution import Solution, Step

__all__ = [
    "Amplitudes",
    "Control",
    "ControlProblem",
    "ConvergenceError",
    "InputError",
    "Projection",
    "SetSizes",
    "Solution",
    "Step",
    "VardiscError",
    "clip",
    "monitor",
]
