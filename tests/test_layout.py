"""Imports run one way, in the order that docs/development.md gives, and functions stay small."""

import ast
import graphlib
import importlib.util

from radon.complexity import cc_visit

from .helpers import ROOT

LAYERS = [
    *("warnings", "_common", "_estimate", "_report", "_rules"),
    *("_reading", "_scaling", "_axes", "_compare", "_show", "_reference", "_monitor", "_command", "lightning"),
    "__main__",
]


def imports_of(path):
    """The package's own modules that a file imports when it runs. Imports for type checkers do not count."""
    package, tree = ".".join(path.relative_to(ROOT).parent.parts), ast.parse(path.read_text(encoding="utf-8"))
    statements = [node for node in tree.body if not (isinstance(node, ast.If) and "TYPE_CHECK" in ast.dump(node.test))]
    nodes = [node for statement in statements for node in ast.walk(statement) if isinstance(node, ast.ImportFrom)]
    names = {importlib.util.resolve_name("." * n.level + (n.module or ""), package) for n in nodes if n.level}
    return names - {"mmd_monitor"}


def test_imports_run_one_way():
    graph = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): imports_of(path)
        for path in ROOT.glob("mmd_monitor/**/*.py")
    }
    del graph["mmd_monitor"]
    graphlib.TopologicalSorter(graph).prepare()  # It raises on a cycle.
    for module, used in graph.items():
        for name in used:
            assert LAYERS.index(name.split(".")[1]) <= LAYERS.index(module.split(".")[1]), f"{module} imports {name}"


def test_no_function_has_over_15_branches():
    """Each condition counts, also one within an expression or a comprehension."""
    blocks = (
        block for path in ROOT.glob("mmd_monitor/**/*.py") for block in cc_visit(path.read_text(encoding="utf-8"))
    )
    assert [block.fullname for block in blocks if block.letter != "C" and block.complexity > 15] == []
