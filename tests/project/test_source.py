"""What docs/architecture.md says of the source. import-linter holds its layers."""

import ast
import importlib
import re
from pathlib import Path

import pytest

import torchrepair as tr
from torchrepair.solvers import BACK_ENDS

PACKAGE = Path(tr.__file__).parent
TREES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
}


def found(test, outside=()):
    return [
        f"{name}:{node.lineno}"
        for name, tree in TREES.items()
        if not name.startswith(outside)
        for node in ast.walk(tree)
        if test(node)
    ]


def functions(test):
    return lambda node: isinstance(node, ast.FunctionDef) and test(node)


def test_only_the_front_end_touches_cvxpys_internals():
    internal = {"save_value", "get_problem_data", "reduced_A", "var_recover", "cone_dims"}

    def touches(node):
        if isinstance(node, ast.ImportFrom):
            return (node.module or "").startswith("cvxpy.")
        return isinstance(node, ast.Attribute) and node.attr in internal

    assert found(touches) and not found(touches, outside="frontend/")


def test_no_back_end_is_named_outside_solvers():
    """Neither by a string, nor by importing its file, its record or its library."""
    words = {word for each in BACK_ENDS.values() for word in (each.name, each.module)}

    def names(node):
        if isinstance(node, ast.Import | ast.ImportFrom):
            paths = [getattr(node, "module", None) or "", *(each.name for each in node.names)]
            return bool(words & set(re.split(r"[._]", ".".join(paths).lower())))
        return isinstance(node, ast.Constant) and node.value in words

    known = {
        "frontend/canonical.py",  # these two speak to CVXPY, of its own solvers
        "frontend/plain_status.py",
    }
    assert {place.split(":")[0] for place in found(names, outside="solvers/")} <= known
    for line in ("import highspy", "from ..solvers.scs import SCS", "from . import HIGHS", "'scs'"):
        assert any(map(names, ast.walk(ast.parse(line))))


def test_no_tolerance_stands_bare_in_a_function():
    def is_tolerance(node):
        number = isinstance(node, ast.Constant) and isinstance(node.value, float)
        return number and node.value != 0 and not 0.1 <= node.value <= 10

    def has_one(function):
        return any(is_tolerance(node) for line in function.body for node in ast.walk(line))

    assert not found(functions(has_one), outside="results/plot.py")


def test_flags_are_keyword_only():
    released = {"__init__", "forward", "solve_torch_batch"}  # their signatures are not ours to pick

    def has_flag(function):
        types = [ast.unparse(a.annotation) for a in function.args.args if a.annotation]
        return "bool" in types and function.name not in released

    assert not found(functions(has_flag))


def test_only_certify_makes_evidence_and_turns_it_into_a_status():
    def makes(node):
        return isinstance(node, ast.Call) and ast.unparse(node.func) in (
            "Certificate",
            "LowerBound",
        )

    def opens(node):
        return (
            isinstance(node, ast.Attribute)
            and node.attr in ("_passed", "_values")
            and ast.unparse(node.value) != "self"
        )

    def picks(node):
        """A comparison only reads a status."""
        return not isinstance(node, ast.Compare) and any(
            re.fullmatch(r"(Repair|Diagnosis)Status\.[A-Z_]+", ast.unparse(child))
            for child in ast.iter_child_nodes(node)
            if isinstance(child, ast.Attribute)
        )

    for rule in (makes, opens, picks):
        assert found(rule) and not found(rule, outside="certify/")


def test_one_assignment_to_a_line():
    def is_double(node):
        sides = [node.targets[0], node.value] if isinstance(node, ast.Assign) else [node]
        return all(isinstance(side, ast.Tuple) for side in sides) and len(sides) == 2

    assert not found(is_double)


def test_the_architecture_page_names_files_that_exist():
    page = (PACKAGE.parent / "docs" / "architecture.md").read_text()
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", page)
    assert not [
        p for p in paths if not (PACKAGE / p).exists() and not (PACKAGE.parent / p).exists()
    ]
    assert {name.split("/")[0] + "/" for name in TREES if "/" in name} <= set(paths)


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("optimizer", "ProxPenaltyOptimizer"),
        ("loss", "SolvabilityLoss"),
        ("layer", "RepairLayer RepairError LayerOutput"),
        ("metrics", "L0 L1 L2 Linf SquaredL2"),
    ],
)
def test_released_submodules_give_their_names(module, names):
    for name in names.split():
        assert getattr(importlib.import_module(f"torchrepair.{module}"), name) is getattr(tr, name)
