"""Imports point down the list of layers in CONTRIBUTING.md, and form no circle."""

import ast
import graphlib
from pathlib import Path

import jaxspc

PACKAGE = Path(jaxspc.__file__).parent
# From the bottom up. A layer may import only from the lines above its own.
LAYERS = [
    {"core"},
    {"numerics"},
    {"runtime"},
    {"processes"},
    {"charts"},
    {"exact", "simulation"},
    {"design"},
    {"io"},
    {"monitoring", "sweeps"},
    {"report"},
    {"monitor_api", "storage"},
    {"cli"},
]
# These know nothing of charts or processes, wherever they stand.
INDEPENDENT = {"io": {"core"}}


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def imports_of(name):
    """Every module of the package that a module imports, inside functions too."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[name].read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{name} has a relative import"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {one if one in MODULES else node.module for one in inner}
    return found & MODULES.keys() - {name}


GRAPH = {name: imports_of(name) for name in MODULES}


def layer_of(name):
    return name.split(".")[1]


def test_imports_point_down():
    height = {layer: index for index, line in enumerate(LAYERS) for layer in line}
    upward = []
    for name in GRAPH.keys() - {"jaxspc", "jaxspc.__main__"}:
        own = layer_of(name)
        for imported in GRAPH[name]:
            if imported == "jaxspc":
                # Only the command may ask the package for its exports.
                is_allowed = own == "cli"
            elif own in INDEPENDENT:
                is_allowed = layer_of(imported) in {own, *INDEPENDENT[own]}
            else:
                is_allowed = layer_of(imported) == own or height[layer_of(imported)] < height[own]
            upward += [] if is_allowed else [(name, imported)]
    assert upward == []


def test_imports_form_no_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)
