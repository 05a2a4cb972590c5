"""The rules of `docs/code.md`."""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torch_trsqp
from torch_trsqp.driver.attempt import SOLVERS

PACKAGE = Path(torch_trsqp.__file__).parent
ROOT = Path(__file__).parents[2]
GUIDE = (ROOT / "docs/code.md").read_text(encoding="utf-8")
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}
# Each folder, or file at the top level, may import only those before it.
LAYERS = """
    runtime options report sampling groups linalg autodiff problem sets curvature steps acceptance
    duals formulation subsampling diagnosis state solvers driver migration checkpoint
    sharded_state optimizer
    pacing continuation training piecewise marching __init__ deepxde transformers
""".split()  # noqa: SIM905


def imports(path):
    """The package's modules that a file imports, anywhere in it, each as a tuple of names."""
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = (*path.parts[: -node.level], *filter(None, (node.module or "").split(".")))
            yield from ((*module, alias.name) for alias in node.names)
        elif isinstance(node, (ast.Import, ast.ImportFrom)):
            assert "torch_trsqp" not in ast.unparse(node), f"{path} needs a relative import"


def test_imports_go_one_way_between_folders():
    upward = {
        f"{path} imports {'.'.join(module)}"
        for path in TREES
        for module in imports(path)
        if LAYERS.index(module[0]) > LAYERS.index(path.parts[0].removesuffix(".py"))
    }
    assert not upward


def test_no_solver_imports_another():
    names = {solver.__name__.lower() for solver in SOLVERS}
    solvers = [path for path in TREES if path.parts[0] == "solvers" and path.stem in names]
    within = {module[1] for path in solvers for module in imports(path) if module[0] == "solvers"}
    assert len(solvers) == 4 and within == {"base"}


def test_no_class_is_more_than_three_deep_and_no_two_share_a_name():
    classes = [
        node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)
    ]
    bases = {node.name: list(map(ast.unparse, node.bases)) for node in classes}

    def depth(name):
        return 1 + max(map(depth, bases[name]), default=0) if name in bases else 0

    assert len(bases) == len(classes) and max(map(depth, bases)) <= 3


def test_only_one_file_uses_the_private_parts_of_torch():
    """Any other private name must be one that the package itself sets or defines."""
    trees = {path: tree for path, tree in TREES.items() if path.name != "internals.py"}
    own, used = {"_replace", "_getframe"}, set()  # these two are Python's, and documented
    for node in (node for tree in trees.values() for node in ast.walk(tree)):
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            used.update(node.module.split("."), (alias.name for alias in node.names))
        elif isinstance(node, ast.Attribute):
            (own if isinstance(node.ctx, ast.Store) else used).add(node.attr)
    assert not {name for name in used - own if re.fullmatch(r"_[^_].*", name)}


USE_THE_NEW_MODEL = """
import copy, torch, torch_trsqp

def run(x, steps, saved=None):
    optimizer = torch_trsqp.TRSQP([x], hessian="spectral")
    if saved:
        optimizer.load_state_dict(saved)
    torch_trsqp.fit(optimizer, lambda: (x @ (weights * x), x.sum() - 7), steps=steps)
    return optimizer

weights = torch.tensor([1.0, 2.0, 4.0], dtype=torch.float64)
x = torch.ones_like(weights, requires_grad=True)
y, z = copy.deepcopy(x), copy.deepcopy(x)
assert run(x, 100).converged and torch.allclose(x, 4 / weights)
saved = run(y, 3).state_dict()
assert saved["trsqp"]["state"]["hessian"]["spectral"]["scale"] != 1
run(y, 3, saved), run(z, 6)
assert torch.equal(y, z)
"""


@pytest.mark.long
def test_the_guides_new_model_takes_one_file_and_one_line(tmp_path):
    *_, model, line = re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)
    folder = shutil.copytree(PACKAGE, tmp_path / "torch_trsqp") / "curvature"
    (folder / "spectral.py").write_text(model, encoding="utf-8")
    with (folder / "__init__.py").open("a") as file:
        file.write(line)
    assert line.count("\n") == 1
    subprocess.run([sys.executable, "-c", USE_THE_NEW_MODEL], cwd=tmp_path, check=True)
