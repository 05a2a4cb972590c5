"""Which source files a result depends on, and whether they have changed since.

A run depends on each file of which it called a function, and on each constant or record that such
a file imports, which is named as in `file:NAME`. Comments, docstrings, messages and layout do not
count.
"""

import ast
import copy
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
        self._digest = cache(self._digest_of)

    def of(self, called: Iterable[str]) -> dict[str, str]:
        """The digest of each file or name on which a run that called into these files depends."""
        files = set(called) - BOOKKEEPING
        names = {
            f"{source}:{name}"
            for file in files
            for source, name in self._imports(file)
            if source not in files | BOOKKEEPING and name in _data(self._trees[source])
        }
        return {key: self._digest(key) for key in sorted(files | names)}

    def within(self, module: str) -> list[str]:
        """Its file, or all of them if it is a folder."""
        return [file for file in self._trees if file.startswith((f"{module}.py", f"{module}/"))]

    def changed(self, digests: dict[str, str]) -> list[str]:
        return [key for key, then in digests.items() if self._digest(key) != then]

    def _digest_of(self, key: str) -> str:
        file, _, name = key.partition(":")
        if file not in self._trees:
            return ""
        code = list(self._makings(file, name, set())) if name else self._trees[file]
        return digest(repr(_meaning(code)))[:8]

    def _makings(self, file: str, name: str, seen: set[tuple[str, str]]) -> Iterator[ast.stmt]:
        """The statements that define `name`, and those that define what they use."""
        if (file, name) in seen:
            return
        seen.add((file, name))
        for source, original in self._imports(file, name):
            yield from self._makings(source, original, seen)
        for node in _definition(self._trees[file], name):
            yield node
            for used in _names(node):
                yield from self._makings(file, used, seen)

    def _imports(self, file: str, only: str | None = None) -> Iterator[tuple[str, str]]:
        """The source and the name there of all that `file` imports, or of what it calls `only`."""
        package = ".".join(Path(file).parent.parts)
        for node in _import_statements(self._trees[file]):
            stem = resolve_name("." * node.level + (node.module or ""), package).replace(".", "/")
            for source in {f"{stem}.py", f"{stem}/__init__.py"} & self._trees.keys() - {file}:
                for alias in node.names:
                    if only in (None, alias.asname or alias.name):
                        yield source, alias.name
                        yield from self._imports(source, alias.name)


@cache
def _import_statements(module: ast.Module) -> list[ast.ImportFrom]:
    return [node for node in ast.walk(module) if isinstance(node, ast.ImportFrom)]


def _names(node: ast.AST) -> Iterator[str]:
    """Those that it uses or binds. A field's type does nothing, so it is left out."""
    if isinstance(node, ast.Name):
        yield node.id
    for child in ast.iter_child_nodes(node):
        if child is not getattr(node, "annotation", None):
            yield from _names(child)


def _definition(module: ast.Module, name: str) -> Iterator[ast.stmt]:
    """A class comes without its methods, since a call of one makes the whole file count."""
    for node in module.body:
        if isinstance(node, ast.ClassDef) and node.name == name:
            bare = copy.copy(node)
            bare.body = [own for own in node.body if not isinstance(own, ast.FunctionDef)]
            yield bare
        elif isinstance(node, ast.ClassDef | ast.FunctionDef):
            if node.name == name:
                yield node
        elif isinstance(node, ast.Assign):
            if any(name in _names(target) for target in node.targets):
                yield node
        elif name in _names(getattr(node, "target", node)):  # as in `TABLE.update(...)`
            yield node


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
