"""The rules of docs/code-map.md that a program can check."""

import ast
import inspect
from dataclasses import fields

import pytest
from support import ROOT

import sparsetr
from sparsetr.cli.main import main
from sparsetr.options import FLAGS, Options

TREES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text("utf-8")) for path in ROOT.glob("sparsetr/**/*.py")
}
LOOP = ("trust_region", "termination", "correctors", "noise", "steps")
CORE = (
    *LOOP,
    "subproblems",
    "curvature",
    "preconditioners",
    "quasi_newton",
    "scaling",
    "differences",
    "hessians",
    "objectives",
    "runs",
)


def nodes(folders, *kinds):
    for path, tree in TREES.items():
        if path.split("/")[1] in folders:
            yield from ((path, node) for node in ast.walk(tree) if isinstance(node, kinds))


def test_no_field_is_set_from_another_file():
    declared = {
        (path, line.target.id)
        for path, kind in nodes(CORE, ast.ClassDef)
        for line in kind.body
        if isinstance(line, ast.AnnAssign)
    }
    stores = [(path, node) for path, node in nodes(CORE, ast.Attribute) if isinstance(node.ctx, ast.Store)]
    foreign = {(path, node.attr) for path, node in stores if ast.unparse(node.value) != "self"} - declared
    # Those of a SciPy matrix or result, and of the user's exception.
    assert {name for _, name in foreign} <= {
        "data",
        "indices",
        "indptr",
        "has_canonical_format",
        "message",
        "sparsetr_result",
    }


def test_loop_and_steps_know_no_kind_of_hessian():
    imported = {(path, alias.name) for path, node in nodes(LOOP, ast.ImportFrom) for alias in node.names}
    assert {name for _, name in imported if name.endswith("Hessian")} <= {"Hessian", "BadHessian"}
    kinds = [ast.unparse(call.args[1]) for _, call in nodes(LOOP, ast.Call) if ast.unparse(call.func) == "isinstance"]
    assert not [kind for kind in kinds if "Hessian" in kind]


@pytest.mark.parametrize("name", [option.name for option in fields(Options)])
def test_option_is_in_the_signature_the_docstring_and_the_help(name, capsys):
    assert inspect.signature(sparsetr.minimize).parameters[name].kind is inspect.Parameter.KEYWORD_ONLY
    described = [line.partition(" : ")[0].split(", ") for line in sparsetr.minimize.__doc__.splitlines()]
    assert any(name in names for names in described)
    main(["run", "--help"])
    assert (f"--{name.replace('_', '-')} " in capsys.readouterr().out) == (name in FLAGS)
