"""Builds the native extensions, with SuiteSparse where it is found.

BROMWICH_SUITESPARSE may name its prefix, or be "0" to build without it or "1" to insist on it.
BROMWICH_FLAGS holds further options for the compiler and the linker, which override the others.
"""

import os
import shlex
import sys
from pathlib import Path

from Cython.Build import cythonize
from pybind11.setup_helpers import ParallelCompile, Pybind11Extension
from setuptools import Extension, setup

HEADERS = ("amd.h", "cholmod.h", "klu.h", "umfpack.h")
LIBRARIES = ["umfpack", "klu", "cholmod", "amd", "suitesparseconfig"]
FLAGS = ["-O3", "-Wall", "-Wextra", "-fopenmp-simd", "-fno-math-errno", "-pthread"]


def find_suitesparse() -> dict[str, list]:
    """The extension's arguments for SuiteSparse; none if it is missing."""
    choice = os.environ.get("BROMWICH_SUITESPARSE", "")
    if choice == "0":
        return {}
    usual = [os.environ.get("CONDA_PREFIX"), sys.prefix, "/usr", "/usr/local", "/opt/homebrew"]
    for prefix in map(Path, filter(None, usual if choice in ("", "1") else [choice])):
        for include in (prefix / "include" / "suitesparse", prefix / "include"):
            if all((include / header).exists() for header in HEADERS):
                folders = [] if prefix == Path("/usr") else [str(prefix / "lib")]
                return {
                    "include_dirs": [str(include)],
                    "library_dirs": folders,
                    "runtime_library_dirs": folders,
                    "libraries": LIBRARIES + (["dl"] if sys.platform == "linux" else []),
                    "define_macros": [("BROMWICH_SUITESPARSE", "1")],
                }
    if choice:
        raise SystemExit(f"BROMWICH_SUITESPARSE={choice}, but its headers were not found")
    print("SuiteSparse was not found: bromwich will use SciPy's SuperLU.", file=sys.stderr)
    return {}


def core_extension() -> Pybind11Extension:
    suitesparse = find_suitesparse()
    paths = Path("csrc").glob("**/*.cpp")
    sources = [path for path in paths if suitesparse or path.parent.name != "suitesparse"]
    return Pybind11Extension(
        "bromwich._core",
        sorted(map(str, sources)),
        depends=sorted(map(str, Path("csrc").glob("**/*.hpp"))),
        cxx_std=17,
        extra_compile_args=[*FLAGS],
        extra_link_args=["-pthread"],
        **suitesparse,
    )


def cython_extensions() -> list[Extension]:
    kernels = Extension(
        "bromwich.distance._kernels",
        ["src/bromwich/distance/_kernels.pyx"],
        # Cython's own complex type multiplies without C99's slow recovery from NaN.
        define_macros=[("CYTHON_CCOMPLEX", "0")],
        extra_compile_args=["-O3"],
    )
    lanes = Extension(
        "bromwich.linalg._lanes",
        ["src/bromwich/linalg/_lanes.pyx"],
        language="c++",
        include_dirs=["csrc"],
        depends=["csrc/common.hpp", "csrc/lanes.hpp"],
        # Vectors are passed only to inlined functions, so their calling convention is moot.
        extra_compile_args=["-O3", "-std=c++17", "-fno-math-errno", "-Wno-psabi"],
    )
    return cythonize([kernels, lanes], build_dir="build/cython")


extensions = [core_extension(), *cython_extensions()]
for extension in extensions:
    for arguments in (extension.extra_compile_args, extension.extra_link_args):
        arguments.extend(["-g0", *shlex.split(os.environ.get("BROMWICH_FLAGS", ""))])
ParallelCompile().install()
setup(ext_modules=extensions)
