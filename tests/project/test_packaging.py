import ast
import functools
import importlib
import inspect
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import cvxpy as cp
import pytest

import torchrepair as tr

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "torchrepair"


def test_every_public_name_is_in_the_manual():
    reference = (ROOT / "docs" / "reference.md").read_text()
    for name in tr.__all__:
        assert f"::: torchrepair.{name}" in reference and getattr(tr, name).__doc__
    calls = (tr.repair, tr.repair_model, tr.diagnose, tr.relax, tr.RepairLayer)
    for call in (*calls, tr.SolvabilityLoss, tr.ProxPenaltyOptimizer):
        assert all(f"{name}: " in call.__doc__ for name in inspect.signature(call).parameters)


def test_the_oldest_versions_that_are_tried_are_the_floors():
    floors = re.findall(r"([a-z]+)>=([\d.]+)", (ROOT / "setup.cfg").read_text())
    assert sorted(floors) == re.findall(r"([a-z]+)==([\d.]+)", (ROOT / ".oldest.txt").read_text())


def test_the_cvxpy_internals_that_we_use_are_in_place():
    from cvxpy.lin_ops import backends, lin_utils
    from cvxpy.reductions.complex2real.canonicalizers import Complex2RealCanonMethods
    from cvxpy.reductions.solvers.solving_chain import resolve_and_build_chain

    x, p = cp.Variable(2), cp.Parameter((2, 2), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [p @ x >= 1])
    chain, program = resolve_and_build_chain(problem, cp.CLARABEL), problem
    for reduction in chain.reductions[:-1]:
        program, _ = reduction.apply(program)
    used = [
        (lin_utils.ID_COUNTER, "count"),
        (backends, "_BACKEND_REGISTRY CooTensor"),
        (backends.CooCanonBackend, "_to_coo_tensor"),
        (problem, "_supports_cpp _max_ndim"),
        (p, "_reduced_size _has_dim_reducing_attr sparse_idx attributes"),
        (chain, "compose_param_id_map compose_var_id_map solver_context"),
        (reduction, "cons_id_map"),
        (Complex2RealCanonMethods(), "_variables _parameters"),
        (cp.perspective(cp.sum_squares(x), cp.Variable(nonneg=True)), "f f_recession"),
        (cp.Constant(1j), "_compute_attr _imag _psd_test _nsd_test"),
        (
            program,
            "A P q x constraints cone_dims param_id_to_col var_id_to_col id_to_var "
            "total_param_size parameters",
        ),
    ]
    advice = f"CVXPY {cp.__version__} changed what torchrepair/frontend/ relies on"
    moved = [
        f"{type(owner).__name__}.{name}"
        for owner, names in used
        for name in names.split()
        if not hasattr(owner, name)
    ]
    assert not moved, f"{advice}: {moved}"
    assert program.A.shape == (2 * (2 + 1), 3 + 1), f"{advice}: the layout of its tensors"


def names_that_are_no_classes():
    """Among those of CVXPY that the source gives to `isinstance`."""
    wrong = set()
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        source = path.read_text()
        if "cvxpy" not in source:
            continue
        scope = vars(importlib.import_module(".".join(parts)))
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                try:
                    isinstance(None, eval(ast.unparse(node.args[1]), scope))
                except NameError:  # a local variable
                    pass
                except (TypeError, AttributeError):
                    wrong.add(ast.unparse(node.args[1]))
    return wrong


def test_what_we_take_for_cvxpys_classes_are_classes(monkeypatch):
    assert not names_that_are_no_classes()
    monkeypatch.setattr(cp.transforms, "indicator", lambda *_: None)
    assert names_that_are_no_classes() == {"cp.transforms.indicator"}


def test_an_atoms_public_name_may_be_a_function(monkeypatch):
    for name, atom in list(vars(cp).items()):
        if isinstance(atom, type) and issubclass(atom, cp.atoms.atom.Atom) and name.islower():
            monkeypatch.setattr(cp, name, functools.partial(atom))
    x = cp.Variable()
    knee = cp.Parameter(nonneg=True, value=1.0)
    most = cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(0), [cp.huber(x, 2 * knee) <= most, x >= 3])
    assert tr.repair(problem, [most]).cost == pytest.approx(2 * 2 * 3 - 2**2 - 1, rel=1e-3)


def call(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """A repository, an sdist, and the wheel built from that sdist."""
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(PACKAGE, folder / "torchrepair", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    git = [
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.invalid",
        "-c",
        "commit.gpgsign=false",
    ]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Everything"]):
        call(*git, *arguments, cwd=folder)
    call(sys.executable, "-m", "build", "--no-isolation", cwd=folder)
    return [*folder.glob("dist/*.whl"), *folder.glob("dist/*.tar.gz"), f"git+{folder.as_uri()}"]


SCRIPT = """
import sys
sys.modules["moreau"] = None
import cvxpy as cp, torchrepair as tr
x, radius = cp.Variable(2), cp.Parameter(value=1.0)
problem = cp.Problem(cp.Minimize(0), [cp.norm(x) <= radius, x >= [3, 4]])
layer, loss = tr.RepairLayer(problem, [radius], [x]), tr.SolvabilityLoss(problem, [radius])
print(tr.__file__, round(tr.repair(problem).cost, 4), layer(1.0).status, bool(loss(1.0) > 0))
"""


def test_each_distribution_installs_and_repairs_without_moreau(sources, tmp_path):
    names = zipfile.ZipFile(sources[0]).namelist()
    assert "torchrepair/py.typed" in names and any(name.endswith("LICENSE") for name in names)
    assert len(sources) == 3
    for k, source in enumerate(sources):
        target = tmp_path / str(k)
        options = ["--no-deps", "--no-index", "--no-build-isolation", "--target", target]
        call(sys.executable, "-m", "pip", "install", *options, source, cwd=tmp_path)
        printed = call(sys.executable, "-c", SCRIPT, cwd=target)
        assert printed.split() == [
            str(target / "torchrepair" / "__init__.py"),
            "4.0",
            "repaired",
            "True",
        ]
