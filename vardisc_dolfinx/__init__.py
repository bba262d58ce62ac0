"""PDE optimal control with bounds on the control, by variational discretization.

The names here are the whole public interface.
"""

from .environment import check_dolfinx as _check_dolfinx

_check_dolfinx()

from .adaptation import Round, adapt
from .declared.constraint import Constraint
from .declared.controls import Amplitudes, Control
from .declared.dirichlet import dirichletbc
from .declared.lavrentiev import Lavrentiev
from .declared.sensors import Sensors
from .drivers.progress import ProgressBar, monitor
from .errors import ConvergenceError, InputError, VardiscError
from .laws.law import SetSizes
from .output.figures import plot_convergence
from .parabolic import ParabolicControlProblem
from .problem import ControlProblem
from .results.clip import clip
from .results.estimate import Estimate
from .results.history import Step
from .results.projection import Projection, plot_iterates
from .results.solution import ParabolicSolution, Solution

__version__ = "0.2.0"

__all__ = [
    "Amplitudes",
    "Constraint",
    "Control",
    "ControlProblem",
    "ConvergenceError",
    "Estimate",
    "InputError",
    "Lavrentiev",
    "ParabolicControlProblem",
    "ParabolicSolution",
    "ProgressBar",
    "Projection",
    "Round",
    "Sensors",
    "SetSizes",
    "Solution",
    "Step",
    "VardiscError",
    "adapt",
    "clip",
    "dirichletbc",
    "monitor",
    "plot_convergence",
    "plot_iterates",
]
