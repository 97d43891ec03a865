"""The names by which pickles find our classes.

A pickle names only `blank`, and a class by its public name. So this module and that function must keep their
names, and any other may move. Release 0.1 named the private modules of its day; those names are still found.
"""

import pkgutil
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TypeVar

T = TypeVar("T")

_PUBLIC_NAMES = {
    "PPNNCorrelation": "treecorr_pp:PPNNCorrelation",
    "PPNGCorrelation": "treecorr_pp:PPNGCorrelation",
    "PPNKCorrelation": "treecorr_pp:PPNKCorrelation",
    "PIPNNCorrelation": "treecorr_pp.bitweights:PIPNNCorrelation",
    "ShearCounts": "treecorr_pp._adapters.field_counts:ShearCounts",
    "DataVector": "treecorr_pp:DataVector",
    "Result": "treecorr_pp:Result",
    "Tomography": "treecorr_pp:Tomography",
    "RedshiftDistribution": "treecorr_pp:RedshiftDistribution",
    "Spectrum": "treecorr_pp:Spectrum",
    "Report": "treecorr_pp.diagnostics:Report",
    "LabelSummary": "treecorr_pp.diagnostics:LabelSummary",
    "Plan": "treecorr_pp:Plan",
    "Estimate": "treecorr_pp.baselines:Estimate",
}
_OLD_MODULES = {
    "_core": ("base_catalog", "catalog", "correlation", "estimate", "footprint", "inputs"),
    "_counting": ("terms",),
    "_io": ("binary", "join", "table", "tables", "text", "values"),
    "_pipeline": ("planning", "result", "tomography"),
}


def is_ours(cls: type) -> bool:
    return cls.__module__.startswith("treecorr_pp.")


def our_class(thing: T) -> type[T]:
    """Its class, or the nearest of ours if it is a user's subclass."""
    return next(cls for cls in type(thing).__mro__ if is_ours(cls))


def blank(cls: str | type) -> object:
    """An object of a class, or of the class with a public name, that is waiting for its state."""
    return object.__new__(pkgutil.resolve_name(cls) if isinstance(cls, str) else cls)


def reduced(thing: object) -> tuple[object, ...]:
    """The value for ``__reduce__``."""
    cls = type(thing)
    return blank, (_PUBLIC_NAMES[cls.__name__] if is_ours(cls) else cls,), thing.__getstate__()


class Leftover:
    """Stands for an inner object of release 0.1. A correlation takes what it needs from its ``vars``."""

    def __getattr__(self, name: str) -> object:
        raise AttributeError(
            "This object was pickled by treecorr_pp 0.1, and only correlations and results carry over. Make it again."
        )


class _OldModules(MetaPathFinder, Loader):
    """Python asks this last, and so only for modules that are gone."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        match name.split("."):
            case ["treecorr_pp", "_pipeline"]:
                return ModuleSpec(name, self, is_package=True)
            case ["treecorr_pp", folder, module] if module in _OLD_MODULES.get(folder, ()):
                return ModuleSpec(name, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        def old_class(name: str) -> object:
            if not name.lstrip("_")[:1].isupper():
                raise AttributeError(name)
            return pkgutil.resolve_name(_PUBLIC_NAMES[name]) if name in _PUBLIC_NAMES else Leftover

        vars(module)["__getattr__"] = old_class


sys.meta_path.append(_OldModules())
