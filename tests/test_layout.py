"""Imports run one way, in the order that docs/development.md gives, names are unique, and functions stay small."""

import ast
import graphlib
import importlib.util
import re
from collections import Counter

from radon.complexity import cc_visit

from .helpers import ROOT

LAYERS = ["_version", "warnings", "_common", "_estimate", "_report", "_rules", "_data", "_axes", "_checks", "_model"]
LAYERS += ["_compare", "_explain", "_store", "_show", "_reference", "_monitor", "_command", "lightning", "__main__"]
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.glob("mmd_monitor/**/*.py")}


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imports_of(path):
    """The package's own modules that a file imports anywhere, even inside a function or only for type checkers."""
    package, modules, found = ".".join(path.relative_to(ROOT).parent.parts), set(map(name_of, TREES)), set()
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            found |= {own if (own := f"{module}.{alias.name}") in modules else module for alias in node.names}
    return found


def test_imports_run_one_way():
    graph = {name_of(path): imports_of(path) for path in TREES}
    graphlib.TopologicalSorter(graph).prepare()  # It raises on a cycle.
    del graph["mmd_monitor"]
    for module, used in graph.items():
        for name in used:
            assert LAYERS.index(name.split(".")[1]) <= LAYERS.index(module.split(".")[1]), f"{module} imports {name}"


def test_no_two_classes_share_a_name():
    classes = (node for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in Counter(node.name.lstrip("_") for node in classes).items() if count > 1] == []


def test_no_two_classes_declare_one_stored_name():
    source = "".join(path.read_text(encoding="utf-8") for path in TREES)
    names = re.findall(r'^    stored_name = "(\w+)"', source, re.MULTILINE)
    assert len(set(names)) == len(names) > 20


def test_no_function_has_over_15_branches():
    """Each condition counts, also one within an expression or a comprehension."""
    blocks = (block for path in TREES for block in cc_visit(path.read_text(encoding="utf-8")))
    assert [block.fullname for block in blocks if block.letter != "C" and block.complexity > 15] == []
