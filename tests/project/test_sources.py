"""Which changes outdate a benchmark's result."""

import inspect
import runpy
import sys

import pytest

from benchmarks.sources import Sources, watch_calls

FILES = {
    "__init__": "from .limits import MOST",
    "limits": "MOST = 3",
    "idle": "def never(): return 1",
    "late": "VALUE = 1",
    "base": "class Base:\n    def size(self): return 1",
    "derived": "from .base import Base\nclass Derived(Base):\n"
    "    def size(self): return super().size() + 1",
    "main": "from . import MOST\nfrom .derived import Derived\nfrom .idle import never\n"
    "def run(first, *, second=2):\n    yield first + second + Derived().size() + MOST",
}


@pytest.fixture
def package(tmp_path):
    (folder := tmp_path / "examples/toy").mkdir(parents=True)
    for name, source in FILES.items():
        (folder / f"{name}.py").write_text(source)
    return folder


def test_a_run_depends_on_what_it_calls_and_on_their_constants(package, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(package.parent)
    run = runpy.run_module("toy.main")["run"]
    code, called = run.__code__, watch_calls(tmp_path)
    assert not called() and str(inspect.signature(run)) == "(first, *, second=2)"
    assert list(run(1)) == [8] and run.__code__ is code
    __import__("toy.late")
    names = {file.removeprefix("examples/toy/") for file in Sources(tmp_path).of(called())}
    assert names == {"main.py", "derived.py", "base.py", "limits.py:MOST", "late.py"}
    for name in [own for own in sys.modules if own.partition(".")[0] == "toy"]:
        del sys.modules[name]


RECORD = """
from .limits import MOST
SPARE, HALF = 1, 2
OTHER = 3
TABLE = {}
TABLE["key"] = 4
TABLE.update(more=5)
def twice(): return 6
class Unused:
    size: int = 7
class Record:
    size: int = MOST / HALF + twice() + len(TABLE)
    part: Unused = 8
    def method(self): return OTHER + 9
"""


@pytest.mark.parametrize(
    ("file", "number", "matters"),
    [("limits", 3, True), *(("idle", own, own not in (3, 7, 9)) for own in range(2, 10))],
)
def test_an_imported_record_counts_with_what_makes_it(package, tmp_path, file, number, matters):
    (package / "idle.py").write_text(RECORD)
    (package / "main.py").write_text("from .idle import Record")
    digests, path = Sources(tmp_path).of(["examples/toy/main.py"]), package / f"{file}.py"
    path.write_text(path.read_text().replace(str(number), "0"))
    assert Sources(tmp_path).changed(digests) == ["examples/toy/idle.py:Record"] * matters


@pytest.mark.parametrize(
    ("before", "after", "matters"),
    [
        ("x = 1", '"""Prose."""\n\nx = (1)  # why', False),
        ('x = f"{a} is far too long a step"', 'x = f"The step {a} is not short enough"', False),
        ('x = f"{a} is far too long a step"', 'x = f"{b} is far too long a step"', True),
        ('x = "fresh batch"', 'x = "next batch"', True),
        ("x = 1", "x = 2", True),
        ("x = 0", "x = None", True),
        ("x = {**a, 1: b}", "x = {1: a, **b}", True),
        ("def f(*, a=1, b): ...", "def f(*, a, b=1): ...", True),
    ],
)
def test_code_counts_and_prose_does_not(package, tmp_path, before, after, matters):
    (package / "idle.py").write_text(before)
    digests = Sources(tmp_path).of(["examples/toy/idle.py"])
    (package / "idle.py").write_text(after)
    assert bool(Sources(tmp_path).changed(digests)) == matters
