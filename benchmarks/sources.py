"""Which source files a result depends on, and whether they have changed since.

A run depends on each file of which it called a function, and on those from which such a file
imports a constant or a record. Comments, docstrings, messages and layout do not count.
"""

import ast
import gc
import hashlib
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
FOLDERS = "torch_trsqp", "benchmarks", "examples"
BOOKKEEPING = {f"benchmarks/{name}.py" for name in ("formats", "records", "sources", "tables")}
MESSAGE_WORDS = 5  # a string of so many is prose, and a shorter one may be a key or an option

STUB = """
def enclosing({cells}):
    def stub(*args, **kwargs):
        if False: ({cells})
        callee = ...
        return callee(*args, **kwargs)
    return stub
"""


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _is_text(node: object) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _is_docstring(node: object) -> bool:
    return isinstance(node, ast.Expr) and _is_text(node.value)


def _meaning(node: Any) -> Any:
    """The tree without its prose. Unlike `ast.dump`, it is the same in every Python."""
    if isinstance(node, list):
        return [_meaning(own) for own in node if not _is_docstring(own)]
    if not isinstance(node, ast.AST):
        return node
    if isinstance(node, ast.JoinedStr) or _is_text(node):
        parts = getattr(node, "values", [node])
        text = "".join(part.value for part in parts if _is_text(part))
        values = _meaning([part for part in parts if not _is_text(part)])
        return ["text", text if len(text.split()) < MESSAGE_WORDS else ..., values]
    fields = [(name, _meaning(value)) for name, value in ast.iter_fields(node)]
    return [type(node).__name__, *(own for own in fields if own[1] is not None and own[1] != [])]


class Sources:
    """The checkout at `root`, as it was when this was made. Files are named from the root."""

    def __init__(self, root: Path = ROOT) -> None:
        paths = [path for folder in FOLDERS for path in sorted((root / folder).rglob("*.py"))]
        self._trees = {
            path.relative_to(root).as_posix(): ast.parse(path.read_bytes()) for path in paths
        }
        self._digests = {
            file: digest(repr(_meaning(tree)))[:8] for file, tree in self._trees.items()
        }

    def of(self, called: Iterable[str]) -> dict[str, str]:
        """The digest of each file on which a run that called into these depends."""
        files = set(called) - BOOKKEEPING
        files |= {source for file in files for source in self._data_sources(file)}
        return {file: self._digests[file] for file in sorted(files - BOOKKEEPING)}

    def within(self, module: str) -> list[str]:
        """Its file, or all of them if it is a folder."""
        return [file for file in self._trees if file.startswith((f"{module}.py", f"{module}/"))]

    def changed(self, digests: dict[str, str]) -> list[str]:
        return [file for file, then in digests.items() if self._digests.get(file) != then]

    def _data_sources(self, file: str, only: str | None = None) -> Iterator[str]:
        """Where `file` gets constants and records from, or the one that it calls `only`."""
        package = ".".join(Path(file).parent.parts)
        for node in ast.walk(self._trees[file]):
            if not isinstance(node, ast.ImportFrom):
                continue
            stem = resolve_name("." * node.level + (node.module or ""), package).replace(".", "/")
            for source in {f"{stem}.py", f"{stem}/__init__.py"} & self._trees.keys():
                for alias in node.names:
                    if only not in (None, alias.asname or alias.name):
                        continue
                    if alias.name in _data(self._trees[source]):
                        yield source
                    elif source != file:
                        yield from self._data_sources(source, alias.name)


@cache
def _data(module: ast.Module) -> set[str]:
    """The names that act without a call: constants, and classes with fields."""
    assignment, names = (ast.Assign, ast.AnnAssign), set()
    for node in module.body:
        if isinstance(node, assignment):
            written = (own for own in ast.walk(node) if isinstance(own, ast.Name))
            names |= {own.id for own in written if isinstance(own.ctx, ast.Store)}
        elif isinstance(node, ast.ClassDef) and any(isinstance(o, assignment) for o in node.body):
            names.add(node.name)
    return names


def _file(path: object, root: Path) -> str | None:
    inside = isinstance(path, str) and path.startswith(tuple(f"{root / f}/" for f in FOLDERS))
    return Path(str(path)).relative_to(root).as_posix() if inside else None


def imported(root: Path = ROOT) -> set[str]:
    paths = [getattr(own, "__dict__", {}).get("__file__") for own in list(sys.modules.values())]
    return {file for path in paths if (file := _file(path, root))}


@cache
def _stub(cells: int) -> CodeType:
    """Python lets a function take only code with as many free variables as its own."""
    scope: dict[str, Any] = {}
    exec(STUB.format(cells=", ".join(f"cell{place}" for place in range(cells))), scope)
    return scope["enclosing"](*range(cells)).__code__


@cache
def watch_calls(root: Path = ROOT) -> Callable[[], set[str]]:
    """Start noting the files that this process calls into, and return what lists them.

    A tracer would slow the timed runs, and Python 3.11 has no `sys.monitoring`. So each function
    gets a stub for its code, and the first call into a file gives all of that file's back.
    """
    waiting: dict[str, list[tuple[FunctionType, CodeType]]] = {}

    def watch(function: FunctionType, file: str) -> None:
        def first_call(*args: Any, **kwargs: Any) -> Any:
            for own, code in waiting.pop(file, []):
                own.__code__ = code
            return function(*args, **kwargs)

        waiting.setdefault(file, []).append((function, function.__code__))
        function.__signature__ = inspect.signature(function)  # which some callers read
        stub = _stub(len(function.__code__.co_freevars))
        constants = tuple(first_call if own is ... else own for own in stub.co_consts)
        function.__code__ = stub.replace(co_consts=constants)

    known = imported(root)
    for function in [own for own in gc.get_objects() if type(own) is FunctionType]:
        if (file := _file(function.__code__.co_filename, root)) and file not in BOOKKEEPING:
            watch(function, file)
    watched = set(waiting)
    return lambda: (watched - waiting.keys()) | (imported(root) - known)
