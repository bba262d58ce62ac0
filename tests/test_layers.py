"""The package's imports follow the order of its layers, and its public interface has real types."""

import ast
import inspect
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import vardisc_dolfinx as vd

pytestmark = pytest.mark.serial
PACKAGE = Path(vd.__file__).parent

# Each layer imports only itself and those before it. docs/architecture.md has the same order.
LAYERS = [
    *["arrays", "memory", "errors", "parallel", "interrupts", "environment", "aliases", "jit"],
    *["quadrature", "spatial", "modeling", "linalg", "forms", "controls", "optimize", "models"],
    *["io", "plotting", "results", "formulation", "lavrentiev", "loading", "solving"],
    *["analysis", "adaptivity", "problem", "adaptation", "precompile", "demo_tools", "__init__"],
]
# `ConvergenceError.solution` names its type, for editors alone.
FOR_TYPING_ALONE = {("errors", "results.solution")}


def imports_of(path):
    """The modules of the package that a file imports, and the other packages. Lazy ones count."""
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            is_folder = PACKAGE.parent.joinpath(*module.split(".")).is_dir()
            names |= {f"{module}.{alias.name}" for alias in node.names} if is_folder else {module}
    own = {name for name in names if name.startswith(vd.__name__)}
    return {name.partition(".")[2] for name in own}, {name.split(".")[0] for name in names - own}


OWN, FOREIGN = {}, {}
for file in PACKAGE.rglob("*.py"):
    module = ".".join(file.relative_to(PACKAGE).with_suffix("").parts)
    imported, FOREIGN[module] = imports_of(file)
    OWN[module] = {other for other in imported if (module, other) not in FOR_TYPING_ALONE}


def layer(module):
    return module.split(".")[0]


def imported_by(name, graph):
    return set().union(*(graph[module] for module in graph if layer(module) == name))


def test_each_layer_imports_only_those_below():
    assert set(map(layer, OWN)) == set(LAYERS)
    upwards = [
        (module, other)
        for module, others in OWN.items()
        for other in others
        if LAYERS.index(layer(other)) > LAYERS.index(layer(module))
    ]
    assert not upwards


def test_no_modules_import_each_other():
    assert set().union(*OWN.values()) <= set(OWN)
    TopologicalSorter(OWN).prepare()  # It raises on a cycle, and names it.


def test_the_optimizer_imports_no_forms_and_no_cells():
    vectors_and_operators = {"arrays", "memory", "errors", "parallel", "linalg", "optimize"}
    others = {m for m in imported_by("optimize", OWN) if layer(m) not in vectors_and_operators}
    assert others == {"controls.combined", "controls.derivative", "controls.stand_ins"}
    assert not imported_by("optimize", FOREIGN) & {"ufl", "basix", "dolfinx"}


def test_the_cuts_need_no_dolfinx():
    assert set(map(layer, imported_by("quadrature", OWN))) == {"arrays", "quadrature"}
    assert not imported_by("quadrature", FOREIGN) & {"ufl", "dolfinx", "petsc4py", "mpi4py"}


def test_the_manual_lists_the_folders_in_this_order():
    text = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
    listed = re.findall(r"^\| `(\w+)/` \|", text, flags=re.MULTILINE)
    assert listed == [name for name in LAYERS if (PACKAGE / name).is_dir()]


def public_annotations(obj):
    """The annotations of a function, or of all public members of a class of ours."""
    if not inspect.isclass(obj):
        yield from inspect.get_annotations(obj).items()
        return
    for base in (base for base in obj.__mro__ if base.__module__.startswith(vd.__name__)):
        yield from (item for item in inspect.get_annotations(base).items() if item[0][0] != "_")
        for name, member in vars(base).items():
            function = getattr(member, "fget", member)
            if inspect.isfunction(function) and (name == "__init__" or name[0] != "_"):
                yield from ((name, hint) for hint in inspect.get_annotations(function).values())


def test_the_public_interface_has_no_any():
    hints = [(name, *item) for name in vd.__all__ for item in public_annotations(getattr(vd, name))]
    assert len(hints) > 200
    # NumPy's own array types have an `Any` for their shapes and their scalars.
    vague = [
        h for h in hints if re.search(r"(^|\| |Sequence\[|, )typing\.Any($| \||\]$)", str(h[2]))
    ]
    assert not vague
    assert "Projection" in str(inspect.get_annotations(vd.Solution.control.fget)["return"])
