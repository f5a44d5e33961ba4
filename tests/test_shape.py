"""The package's layers depend downwards only."""

import ast
import graphlib
from importlib.util import resolve_name

import pytest
from support import ROOT

ORDER = [
    "lip",
    "probes",
    "functional",
    "labels",
    "metrics",
    "nn",
    "plot",
    "light",
    "models",
    "data",
    "segmentation",
]
ORDER += ["training", "vessels", "cli"]
SOURCES = sorted((ROOT / "lmm_torch").glob("*/**/*.py")) + sorted((ROOT / "lmm_torch").glob("*.py"))


def used_names(path):
    """Each dotted name below ``lmm_torch`` that a file imports, or takes from a module."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split(".")[1:], alias.name] for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in ORDER[:3]:
            yield [node.value.id, node.attr]


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports(path):
    home = path.relative_to(ROOT / "lmm_torch").parts[0].removesuffix(".py")
    for package, *_ in used_names(path):
        if package == "vessels":
            assert home in ("vessels", "cli")
        if package in ORDER and home in ORDER:
            assert ORDER.index(package) <= ORDER.index(home)


def modules_imported_by(path):
    """At the top of the file, and so whenever it is imported itself."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            module = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield file_of(f"{module}.{alias.name}") or file_of(module)


def file_of(module):
    path = ROOT / module.replace(".", "/")
    files = (path.with_suffix(".py"), path / "__init__.py")
    return next((file for file in files if file in SOURCES), None)


def test_no_imports_form_a_cycle():
    graph = {path: set(modules_imported_by(path)) for path in SOURCES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(SOURCES)


def is_squeezed(node):
    if isinstance(node, ast.IfExp):
        return isinstance(node.body, ast.IfExp) or isinstance(node.orelse, ast.IfExp)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return isinstance(getattr(node.operand, "op", None), ast.FloorDiv)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        is_repeated = isinstance(node.left, (ast.Constant, ast.JoinedStr, ast.List, ast.Tuple))
        return is_repeated and isinstance(node.right, (ast.Compare, ast.BoolOp))
    return False


def test_nothing_is_squeezed_in_ways_that_ruff_misses():
    found = [
        f"{path}:{node.lineno}"
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if is_squeezed(node)
    ]
    assert found == []
