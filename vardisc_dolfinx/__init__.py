"""PDE optimal control with bounds on the control, by variational discretization.

The names here are the whole public interface.
"""

from .environment import check_dolfinx as _check_dolfinx

_check_dolfinx()

from .declared.controls import Amplitudes, Control
from .declared.lavrentiev import Lavrentiev
from .drivers.progress import monitor
from .errors import ConvergenceError, InputError, VardiscError
from .laws.box import SetSizes
from .output.figures import plot_convergence
from .parabolic import ParabolicControlProblem
from .problem import ControlProblem
from .results.projection import Projection, clip, plot_iterates
from .results.solution import ParabolicSolution, Solution, Step

__all__ = [
    "Amplitudes",
    "Control",
    "ControlProblem",
    "ConvergenceError",
    "InputError",
    "Lavrentiev",
    "ParabolicControlProblem",
    "ParabolicSolution",
    "Projection",
    "SetSizes",
    "Solution",
    "Step",
    "VardiscError",
    "clip",
    "monitor",
    "plot_convergence",
    "plot_iterates",
]
