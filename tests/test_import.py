"""What a user sees when the stack is not usable."""

import subprocess
import sys

import pytest

from vardisc_dolfinx.environment import check_dolfinx

pytestmark = pytest.mark.serial
FAKE = "import types, numpy; sys.modules['dolfinx'] = types.SimpleNamespace({})"


@pytest.mark.parametrize(
    ("setup", "cure"),
    [
        ("sys.modules['dolfinx'] = None", "[binary]"),
        (FAKE.format("__version__='0.9.0'"), "found 0.9.0"),
        (FAKE.format("__version__='0.11.0', default_scalar_type=numpy.complex128"), "real build"),
    ],
)
def test_the_error_names_the_cure(setup, cure):
    code = f"import sys; {setup}; import vardisc_dolfinx"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    last = result.stderr.splitlines()[-1]
    assert last.startswith("ImportError: vardisc_dolfinx needs")
    assert cure in last


def test_a_foreign_launcher_is_named(monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    with pytest.warns(RuntimeWarning, match="Open MPI started 4 separate"):
        check_dolfinx()
