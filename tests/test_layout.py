"""The shape of the package: which way imports point, and what they load."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import treecorr_pp as tpp

PACKAGE = Path(tpp.__file__).parent
LAYERS = [
    {"_typing", "_version"},
    {"_threads"},
    {"_limits", "_extras", "_bridge", "_pickles", "_warnings"},
    {"_core", "_reading"},
    {"_counting", "_footprint", "_learning", "_storage"},
    {"_catalog"},
    {"_checks"},
    {"_correlation"},
    {"diagnostics", "continuous", "bitweights", "active", "simulate", "_export"},
    {"_measure"},
    {"baselines"},
    {"_cli"},
    {"__init__", "__main__"},
]


def imports():
    """For each module, the modules of the package that it imports when it runs, as tuples of names."""
    modules = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    graph = {}
    for parts, path in modules.items():
        body = [node for node in ast.parse(path.read_text()).body if not isinstance(node, ast.If)]
        graph[parts] = set()
        for node in (node for top in body for node in ast.walk(top)):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*parts[: -node.level], *(node.module.split(".") if node.module else ()))
                for alias in node.names:
                    found = [(*base, alias.name), (*base, alias.name, "__init__"), base, (*base, "__init__")]
                    graph[parts].add(next(name for name in found if name in modules))
    return graph


def packages_imported_by(path):
    nodes = list(ast.walk(ast.parse(path.read_text())))
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level]
    return {name.partition(".")[0] for name in names}


def test_imports_point_one_way():
    level = {name: k for k, names in enumerate(LAYERS) for name in names}
    graph = imports()
    for module, targets in graph.items():
        for target in targets:
            assert target[0] == module[0] or level[target[0]] < level[module[0]], (module, target)
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)  # It raises on a circle.


def test_the_core_knows_neither_files_nor_treecorr():
    for module, targets in imports().items():
        if module[0] == "_core":
            assert {target[0] for target in targets} <= {
                "_core",
                "_typing",
                "_limits",
                "_pickles",
                "_warnings",
            }
            assert "treecorr" not in packages_imported_by(PACKAGE.joinpath(*module).with_suffix(".py")), (
                module
            )


def test_importing_loads_only_the_core():
    code = "import sys, treecorr_pp; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    later = [f"treecorr_pp.{name}" for layer in LAYERS[8:-1] for name in layer]
    assert not {*later, "numba", "matplotlib", "healpy", "astropy", "scipy", "sklearn"} & set(loaded)


def test_every_public_name_is_found_and_described():
    for name in set(tpp.__all__) - {"__version__"}:
        assert name in dir(tpp)
        assert getattr(tpp, name).__doc__, name
