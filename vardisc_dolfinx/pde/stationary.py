"""The user's stationary forms, expanded around a state."""

from ..arrays import Array
from .assembly import Assembler
from .forms import CompiledForms, Forms
from .hessian import Hessian
from .options import Options
from .quadratic import Quadratic, SolveCounter
from .solver import Solver


class Stationary(Quadratic):
    """The model for the state minus `offset`, which has the boundary values."""

    def __init__(self, forms: Forms, assembler: Assembler, options: Options) -> None:
        super().__init__(assembler, SolveCounter())
        self.options, self.forms = options, CompiledForms(forms, assembler)
        self._valid: set[str] = set()

    def update(self, guess: Array) -> None:
        """Read the user's data anew, at the state `guess` with the boundary values put in."""
        self.counter.solves, fixed = 0, self.assembler.fixed
        self.offset = guess
        self.offset[fixed] = self.assembler.boundary_values()[fixed]
        self.expand()
        self.update_hessian()

    def expand(self) -> None:
        """Get f, g and K at `offset`. Factors stay if their operator has not changed."""
        self.forms.put(self.offset)
        self.source, self.slope = -self.forms.residual.vector(), self.forms.gradient.vector()
        self.update_operator()

    def update_operator(self) -> None:
        """Get K at the state that the forms hold."""
        if self.forms.operator.stale() or "solver" not in self._valid:
            self._release("solver")
            self.solver = Solver(self.forms.operator.matrix(), self.assembler, self.options)
            self._valid.add("solver")

    def update_hessian(self) -> None:
        """Get M."""
        if self.forms.curvature.stale() or "hessian" not in self._valid:
            self._release("hessian")
            self.hessian = Hessian(self.forms.curvature.matrix(), self.assembler)
            self._valid.add("hessian")

    def _release(self, name: str) -> None:
        self.drop_hierarchy()
        if name in self._valid:
            self._valid.remove(name)
            getattr(self, name).destroy()

    def fresh_defects(self, state: Array, adjoint: Array, load: Array) -> tuple[Array, Array]:
        """load - F(y) and J_y - F_yᵀp, assembled from the forms."""
        forms, free = self.forms, self.assembler.free
        forms.put(state + self.offset)
        slope = forms.gradient.vector() - forms.operator_times(adjoint, transpose=True)
        return free * (load - forms.residual.vector()), free * slope

    def cost(self, state: Array) -> float:
        """The value of `J`."""
        self.forms.put(state + self.offset)
        return self.forms.cost.scalar()
