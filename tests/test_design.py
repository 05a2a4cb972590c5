"""The rules of `docs/code.md`."""

import ast
import dataclasses
import importlib
import inspect
import pkgutil
import re
import shutil
import statistics
import subprocess
import sys
from pathlib import Path

import pytest

import torch_trsqp
from torch_trsqp import state

from .support import Run

PACKAGE = Path(torch_trsqp.__file__).parent
ROOT = Path(__file__).parents[1]
GUIDE = (ROOT / "docs/code.md").read_text(encoding="utf-8")


def records():
    """The package's dataclasses and named tuples, with their numbers of fields."""
    found = {}
    for entry in pkgutil.walk_packages([str(PACKAGE)], "torch_trsqp."):
        for kind in vars(importlib.import_module(entry.name)).values():
            if inspect.isclass(kind) and kind.__module__ == entry.name:
                if dataclasses.is_dataclass(kind):
                    found[kind] = len(dataclasses.fields(kind))
                elif hasattr(kind, "_fields"):
                    found[kind] = len(kind._fields)
    return found


def parts(value):
    """The records in a state, at any depth, without the holders."""
    if dataclasses.is_dataclass(value):
        yield from [value] if type(value).__module__ != state.__name__ else []
        value = vars(value)
    if isinstance(value, (dict, tuple)):
        for item in value.values() if isinstance(value, dict) else value:
            yield from parts(item)


def test_records_are_small():
    sizes = records().values()
    assert max(sizes) <= 18 and statistics.median(sizes) < 6


@pytest.mark.parametrize("regime", Run.REGIMES)
def test_each_part_is_frozen_and_only_its_own_file_gives_it_values(regime, monkeypatch):
    makers = {}

    def traced(initialise):
        def __init__(self, *values, **named):  # noqa: N807
            frame = sys._getframe(1)
            while frame.f_globals["__name__"] == "dataclasses":
                frame = frame.f_back
            if values or named:  # anyone may start a part afresh
                makers[id(self)] = frame.f_globals["__name__"], self
            initialise(self, *values, **named)

        return __init__

    for kind in filter(dataclasses.is_dataclass, records()):
        monkeypatch.setattr(kind, "__init__", traced(kind.__init__))
    run = Run(regime)
    for _ in range(6):
        held = list(parts(run.advance(1).optimizer._state))
        assert any(id(part) in makers for part in held)
        for part in held:
            kind = type(part)
            assert kind.__dataclass_params__.frozen, kind
            assert id(part) not in makers or makers[id(part)][0] == kind.__module__, kind


def test_the_guide_lists_every_part_with_its_file():
    for part in parts(state.State(seed=0)):
        file = Path(inspect.getfile(type(part))).relative_to(PACKAGE).as_posix()
        assert re.search(rf"\| `{type(part).__name__}` \| `{file}` \|", GUIDE), part


def test_only_the_optimizer_and_its_iterations_see_the_whole_state():
    readers = {
        path.relative_to(PACKAGE).parts[0]
        for path in PACKAGE.rglob("*.py")
        if re.search(r"from \.+state import", path.read_text(encoding="utf-8"))
    }
    assert readers == {"optimizer.py", "checkpoint.py", "iterations"}


def test_only_one_file_uses_the_private_parts_of_torch():
    """Any other private name must be one that the package itself sets or defines."""
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
    del trees[PACKAGE / "internals.py"]
    own, used = {"_replace", "_getframe"}, set()  # these two are Python's, and documented
    for node in (node for tree in trees.values() for node in ast.walk(tree)):
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            used.update(node.module.split("."), (alias.name for alias in node.names))
        elif isinstance(node, ast.Attribute):
            (own if isinstance(node.ctx, ast.Store) else used).add(node.attr)
    assert not {name for name in used - own if re.fullmatch(r"_[^_].*", name)}


def test_no_bare_number_decides_a_branch():
    """Nothing, one, and halving or doubling explain themselves. So do a closure's three items."""
    bare = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "closure/outputs.py"}:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            call = getattr(getattr(node, "func", None), "id", None)
            if isinstance(node, (ast.Compare, ast.IfExp)) or call in ("min", "max", "range"):
                bare += [
                    f"{path.name}:{leaf.lineno}"
                    for leaf in ast.walk(node)
                    if isinstance(getattr(leaf, "value", None), (int, float))
                    and leaf.value not in (0, 0.5, 1, 2)
                ]
    assert not bare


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


def test_the_guides_new_model_takes_one_file_and_one_line(tmp_path):
    model, line = re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)
    folder = shutil.copytree(PACKAGE, tmp_path / "torch_trsqp") / "hessians"
    (folder / "spectral.py").write_text(model, encoding="utf-8")
    with (folder / "__init__.py").open("a") as file:
        file.write(line)
    assert line.count("\n") == 1
    subprocess.run([sys.executable, "-c", USE_THE_NEW_MODEL], cwd=tmp_path, check=True)
