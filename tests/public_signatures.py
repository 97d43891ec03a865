"""The public names of the package, with their parameters.

To record a release, run this file with that release installed: python public_signatures.py samples/signatures_X.Y.json
"""

import inspect
import json
import sys

import treecorr_pp as tpp


def parameters_of(function):
    """Each as its name, its kind, and its default: "required", a literal, or else "optional"."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, str | int | float | tuple | None) else "optional"

    return [
        [p.name, p.kind.name, default(p.default)] for p in inspect.signature(function).parameters.values()
    ]


def members_of(cls):
    """The public members that the package itself defines. Those that are not called have no parameters."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("treecorr_pp")]
    names = {name for base in ours for name in (*vars(base), *vars(base).get("__annotations__", ()))}
    for name in sorted(name for name in names if not name.startswith("_") or name == "__call__"):
        member = getattr(cls, name, None)
        yield name, parameters_of(member) if inspect.isroutine(member) and callable(member) else None


def signatures(module=tpp, prefix=""):
    found = {}
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            found |= signatures(thing, f"{name}.")
        elif not callable(thing) or inspect.isclass(thing) and issubclass(thing, Warning | dict):
            found[prefix + name] = None
        else:
            found[prefix + name] = parameters_of(thing)
            members = members_of(thing) if inspect.isclass(thing) else ()
            found |= {f"{prefix}{name}.{member}": parameters for member, parameters in members}
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(parameters)}" for name, parameters in signatures().items()]
    with open(sys.argv[1], "w") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
