"""The shape of the package: which way imports point, and what they load."""

import ast
import re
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
    {"_catalog", "_figures"},
    {"_checks"},
    {"_correlation"},
    {"diagnostics", "continuous", "bitweights", "active", "simulate", "_maps"},
    {"_results"},
    {"_export"},
    {"_measure"},
    {"baselines"},
    {"_cli"},
    {"__init__", "__main__"},
]


def imports():
    """For each module, the modules of the package that it imports, if only for types, as tuples of names."""
    modules = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    graph = {}
    for parts, path in modules.items():
        graph[parts] = set()
        for node in ast.walk(ast.parse(path.read_text())):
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


def private_reads(path):
    """The private members of other objects that a module uses, but does not define."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    members = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)]
    own |= {node.attr for node in members if re.match(r"self\b|cls\b|super\(", ast.unparse(node.value))}
    return (
        {node.attr for node in members} - own - {"_replace", "_fields", "_asdict"}
    )  # Named tuples have these.


def test_no_module_reads_the_private_members_of_another():
    paths = [path for path in PACKAGE.rglob("*.py") if path.parent.name != "_bridge"]
    assert not {path.name: names for path in paths if (names := private_reads(path))}
