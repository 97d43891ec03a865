"""How pickles find our classes, wherever those have moved.

A pickle names only the functions `blank` and `named_tuple`, and gives them the name of a class. So this module and
those two functions must keep their names, and any other module may move. A class that is renamed passes its first
name to `Picklable`. Releases 0.1 and 0.2 also named the modules of their day, and those names are still found.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TypeVar

T = TypeVar("T")

#: Each class under the name that pickles give it, and the reverse. Both grow as modules are imported.
_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("treecorr_pp.")


def our_class(thing: T) -> type[T]:
    """The class of an object, or the nearest of ours if that is a user's subclass."""
    return next(cls for cls in type(thing).__mro__ if _is_ours(cls))


def _register(cls: type, name: str) -> None:
    assert _CLASSES.get(name, cls).__module__ == cls.__module__, f"Two classes are pickled as {name}."
    _CLASSES[name], _NAMES[cls] = cls, name


def _class_named(name: str) -> type:
    name = name.rpartition(":")[2]  # Release 0.2 put a module before the name.
    if name not in _CLASSES:
        package = import_module("treecorr_pp")
        for public_name in package.__all__:
            getattr(package, public_name)  # imports the parts that load on first use
    if name not in _CLASSES:
        raise ValueError(f"This pickle holds a {name}, which this release lacks; upgrade treecorr_pp.")
    return _CLASSES[name]


def blank(cls: str | type) -> object:
    """An object of a class, or of the class with this name, that is waiting for its state."""
    return object.__new__(_class_named(cls) if isinstance(cls, str) else cls)


def named_tuple(name: str, *values: object) -> object:
    return _class_named(name)(*values)


class Picklable:
    """The base of every class that a user's pickle may hold. Pickles call the class `pickled_as`, or by its name."""

    def __init_subclass__(cls, pickled_as: str | None = None) -> None:
        super().__init_subclass__()
        if _is_ours(cls):
            _register(cls, pickled_as or cls.__name__)

    def __reduce__(self) -> tuple[object, ...]:
        return blank, (_NAMES.get(type(self), type(self)),), self.__getstate__()


def picklable(cls: type[T]) -> type[T]:
    """A decorator that does the same, for a class that has its base classes from TreeCorr."""
    _register(cls, cls.__name__)
    cls.__reduce__ = Picklable.__reduce__  # type: ignore[method-assign, assignment]
    return cls


def picklable_tuple(cls: type[T]) -> type[T]:
    """A decorator that does the same for a named tuple, which can have no base class."""
    _register(cls, cls.__name__)
    cls.__reduce__ = lambda self: (named_tuple, (cls.__name__, *self))  # type: ignore[method-assign, misc]
    return cls


# The modules of earlier releases. A new module must not take one of these names.

_MODULES_OF_0_1 = {
    "_core": ("base_catalog", "catalog", "correlation", "estimate", "footprint", "inputs"),
    "_counting": ("terms",),
    "_io": ("binary", "join", "table", "tables", "text", "values"),
    "_pipeline": ("planning", "result", "tomography"),
}
_CARRIED_OVER_FROM_0_1 = ("Estimate", "Footprint", "PPNNCorrelation", "Plan", "Result", "Tomography")
#: Where the modules that pickles of 0.2 name are now.
_MODULES_OF_0_2 = {
    "_adapters.base_catalog": "_catalog.base",
    "_adapters.catalog": "_catalog.catalog",
    "_adapters.choosing": "_catalog.design_choice",
    "_adapters.sources": "_catalog.row_sources",
    "_analyses.estimate": "_measure.projected",
    "_core.combiner": "_core.estimation.estimator",
    "_core.terms": "_core.counts.influences",
    **{
        f"_core.{name}": f"_core.{folder}.{name}"
        for folder, names in {
            "sampling": ("bits", "chance_designs", "cut_designs", "designs"),
            "counts": ("resampling",),
            "estimation": ("label_noise",),
        }.items()
        for name in names
    },
    **{
        f"_reading.{name}": f"_reading.formats.{name}"
        for name in ("fits", "hdf5", "parquet", "text", "text_layout")
    },
}


class Leftover:
    """Stands for an inner object of release 0.1. A correlation takes what it needs from its ``vars``."""

    def __getattr__(self, name: str) -> object:
        raise AttributeError(
            "This object was pickled by treecorr_pp 0.1, and only correlations, results and footprints carry over. "
            "Make it again."
        )


class _OldModules(MetaPathFinder, Loader):
    """Stands in for modules that are gone. Python asks it only when it finds no real module."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        match name.split("."):
            case ["treecorr_pp", "_adapters" | "_analyses" | "_io" | "_pipeline"]:
                return ModuleSpec(name, self, is_package=True)
            case ["treecorr_pp", folder, module]:
                if module in _MODULES_OF_0_1.get(folder, ()) or f"{folder}.{module}" in _MODULES_OF_0_2:
                    return ModuleSpec(name, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        moved_to = _MODULES_OF_0_2.get(module.__name__.removeprefix("treecorr_pp."))

        def old_name(name: str) -> object:
            if moved_to and not name.startswith("__"):
                new_module = import_module(f"treecorr_pp.{moved_to}")
                return _CLASSES.get(name) or getattr(new_module, name)
            if not name.lstrip("_")[:1].isupper():
                raise AttributeError(name)
            return _class_named(name) if name in _CARRIED_OVER_FROM_0_1 else Leftover

        vars(module)["__getattr__"] = old_name


sys.meta_path.append(_OldModules())
