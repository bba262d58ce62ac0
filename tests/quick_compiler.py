"""Build and load FFCx's modules faster: the suite has thousands, and runs each on few cells.

Most of CFFI's time for a small form goes into starting setuptools, reading Python.h, and linking
the C library. Here one call of the compiler does the job, with a precompiled header. Tests that
start a Python of their own, `make docs` and `make test-wheel` compile as a user does.
"""

import atexit
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from functools import cache
from pathlib import Path

import cffi.ffiplatform
import dolfinx.jit
import ffcx.codegeneration.jit

# What a module of CFFI begins with.
HEADER = "#define Py_LIMITED_API\n#include <Python.h>\n"
SUFFIX = sysconfig.get_config_var("EXT_SUFFIX")
build_with_setuptools = cffi.ffiplatform.compile
claim_or_wait = ffcx.codegeneration.jit.get_cached_module


def install():
    """Compile without optimization, and on Linux without setuptools, in this process."""
    set_level("-O0")
    # The seconds to wait for a form that another worker compiles. DOLFINx gives up after ten.
    dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (60, "")
    if sys.platform == "linux":
        cffi.ffiplatform.compile = build
        ffcx.codegeneration.jit.get_cached_module = cached
        ffcx.codegeneration.jit._load_objects = load


def set_level(flag):
    """Compile further forms with this flag for optimization."""
    dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = ([flag, "-g0"], "")


@cache
def compiler(*flags):
    """Return the command that compiles with these flags and a header precompiled for them."""
    folder = tempfile.mkdtemp(prefix="vardisc_header_")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    header = Path(folder) / "header.h"
    header.write_text(HEADER)
    program = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
    command = [*program, "-fPIC", "-pipe", f"-I{sysconfig.get_path('include')}", *flags]
    run([*command, "-x", "c-header", header, "-o", f"{header}.gch"])
    return [*command, "-include", header]


def run(command):
    subprocess.run(command, check=True, capture_output=True)


def build(folder, extension, *options):
    """Return the path of the built module. After any failure, setuptools builds it or says why."""
    module = Path(folder, extension.name + SUFFIX).absolute()
    flags = [*extension.extra_compile_args, *(f"-I{path}" for path in extension.include_dirs)]
    # Python has already loaded the C library.
    libraries = ["-nostdlib", *(f"-l{name}" for name in extension.libraries), "-lgcc"]
    try:
        run([*compiler(*flags), "-shared", *extension.sources, *libraries, "-o", module])
    except (OSError, subprocess.CalledProcessError):
        return build_with_setuptools(folder, extension, *options)
    return str(module)


def load(folder, name, object_names):
    """Return a module's objects, and the module. FFCx would list the whole cache to find it."""
    spec = importlib.util.spec_from_file_location(name, Path(folder, name + SUFFIX))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return [getattr(module.lib, each) for each in object_names], module


def cached(name, object_names, folder, timeout):
    """Load a module that is ready, and leave any other to FFCx."""
    if os.path.exists(Path(folder, f"{name}.c.cached")):
        return load(folder, name, object_names)
    return claim_or_wait(name, object_names, folder, timeout)
