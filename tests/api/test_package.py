"""What the package imports, and what it needs from the place where it is installed."""

import ast
import shutil

import pytest
from support import ROOT, run_python

# Each folder may import from those after it.
LAYERS = [
    "cli",
    "adapters",
    "problems",
    "pde",
    "api",
    "diagnosis",
    "jobs",
    "constraints",
    "fitting",
    "runs",
    "sensitivity",
    "objectives",
    "inputs",
    "trust_region",
    "termination",
    "noise",
    "correctors",
    "curvature",
    "steps",
    "subproblems",
    "preconditioners",
    "quasi_newton",
    "differences",
    "scaling",
    "hessians",
    "linalg",
    "kernels",
]

SOLVE = """
import sys, sparsetr
result = sparsetr.solve_qp([[2, 0], [0, 2]], [-1, -4], bounds=(0, 1))
assert result.success and abs(result.x - [0.5, 1]).max() < 1e-6
"""


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_folder_has_a_layer():
    assert {path.parent.name for path in ROOT.glob("sparsetr/*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_folder_imports_only_from_those_below_it(layer):
    above = tuple(f"sparsetr.{name}." for name in LAYERS[: LAYERS.index(layer)])
    for path in (ROOT / "sparsetr" / layer).rglob("*.py"):
        assert not [name for name in imported_modules(path) if f"{name}.".startswith(above)], path


def test_solving_imports_neither_mpi_nor_plotting():
    process = run_python(SOLVE + "sparsetr.problems.get('torsion', grid=40).solve()\nprint(*sys.modules)")
    assert process.returncode == 0, process.stderr
    loaded = set(process.stdout.split())
    assert "numba" in loaded and not loaded & {"mpi4py", "matplotlib"}


def test_install_with_nowhere_to_cache_still_solves(tmp_path):
    package = tmp_path / "sparsetr"
    shutil.copytree(ROOT / "sparsetr", package, ignore=shutil.ignore_patterns("__pycache__"))
    # Unlike permissions, a file in the place of each cache folder stops the superuser too.
    for module in package.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    nowhere = str(package / "__pycache__" / "cache")
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere)
    compiled = "from sparsetr.kernels import jit; jit.INTERPRETED_SECONDS = 0"
    refused = run_python("from sparsetr.cli.main import main; print(main(['compile']))", folder=tmp_path, **homes)
    assert refused.stdout == "2\n" and "NUMBA_CACHE_DIR" in refused.stderr
    process = run_python(compiled + SOLVE + "print(sparsetr.__file__)", folder=tmp_path, **homes)
    assert (process.returncode, process.stderr) == (0, "")
    assert process.stdout.startswith(str(package)) and not list(tmp_path.rglob("*.nbi"))
