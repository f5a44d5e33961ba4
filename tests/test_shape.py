"""The package's layers depend downwards only, and keep out of each other's private names."""

import ast
from importlib.util import resolve_name

import pytest
from support import ROOT

ORDER = ["lip", "probes", "functional", "nn", "plot", "light", "models", "data", "segmentation"]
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
    for package, *rest in used_names(path):
        if package != home:
            assert not any(name.startswith("_") and name != "__all__" for name in rest), (
                package,
                rest,
            )
        if package == "vessels":
            assert home in ("vessels", "cli")
        if package in ORDER and home in ORDER:
            assert ORDER.index(package) <= ORDER.index(home)
