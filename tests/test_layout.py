"""The rules of docs/development.md: imports run one way, and underscore members stay in their module."""

import ast
import graphlib
import importlib.util
import re

import pytest

from mmd_monitor._axes.plan import BY_NAME

from .helpers import ROOT

TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.glob("mmd_monitor/**/*.py")
}
TABLE = (ROOT / "docs/development.md").read_text(encoding="utf-8").split("| layer | job |")[1].split("\n\n")[0]
ROW = {name: i for i, row in enumerate(TABLE.splitlines()[2:]) for name in re.findall(r"\w+", row.split("|")[1])}


def imports(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            yield importlib.util.resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0]), node


def test_imports_follow_the_documented_layers_and_have_no_cycle():
    graph = {module: {name for name, _ in imports(module)} for module in TREES if module != "mmd_monitor.__init__"}
    graphlib.TopologicalSorter(graph).prepare()
    for module, used in graph.items():
        for name in used - {"mmd_monitor"}:
            assert ROW[name.split(".")[1]] <= ROW[module.split(".")[1]], f"{module} imports {name}"


def members(tree):
    """The underscore attributes that a module defines."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield from [node.attr] * (getattr(node.value, "id", "") == "self")
        elif isinstance(node, ast.ClassDef):
            yield from (
                getattr(item, "name", None) or getattr(getattr(item, "target", None), "id", "") for item in node.body
            )


@pytest.mark.parametrize("module", sorted(TREES))
def test_no_module_uses_anothers_private_members(module):
    foreign = {name for tree in TREES.values() for name in members(tree)} - set(members(TREES[module]))
    used = {node.attr for node in ast.walk(TREES[module]) if isinstance(node, ast.Attribute)}
    assert not {name for name in used & foreign if re.match(r"_[a-z]", name)} - {"_sampler"}  # Lightning has one too.
    assert not [alias.name for _, node in imports(module) for alias in node.names if re.match(r"_[a-z]", alias.name)]


@pytest.mark.parametrize("module", sorted(TREES))
def test_each_tuned_constant_has_a_reason_beside_it(module):
    lines = ROOT.joinpath(*module.split(".")).with_suffix(".py").read_text(encoding="utf-8").splitlines()
    for node in TREES[module].body:
        if isinstance(node, ast.Assign) and re.fullmatch(r"[-+*/()\d_.e, ]+", ast.unparse(node.value)):
            assert "#" in lines[node.lineno - 1] or lines[node.lineno - 2].startswith("#"), lines[node.lineno - 1]


def test_each_file_of_the_families_holds_one_that_the_plan_uses():
    used = {family.__module__ for family in BY_NAME.values()}
    assert used == {module for module in TREES if module.startswith("mmd_monitor._families.") and "__" not in module}
