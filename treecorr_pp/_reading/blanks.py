"""Whether the result of an expression rests on a blank cell.

NumPy says that NaN > 0.6 is False, which would make an object without a spectrum a known contaminant. So a result is
taken to rest on every cell that the expression reads, unless a function such as ``np.where`` chose another value.
"""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from .._typing import Array

#: The functions that give a value where their input is blank.
ASKS_FOR_NAN = {"isnan", "isfinite", "nan_to_num"}
#: All the functions that can keep a blank out of a result.
CHOOSERS = {"where", "select", "fmax", "fmin", *ASKS_FOR_NAN}


def called(node: ast.Call) -> str:
    """The name of the function, without its module."""
    return node.func.attr if isinstance(node.func, ast.Attribute) else ast.unparse(node.func)


@dataclass(frozen=True)
class BlankTracer:
    """Follows the blanks of some rows up through an expression."""

    #: For each part of the expression that reads a column, the rows in which it is blank.
    blanks: Mapping[ast.AST, Array]
    #: Evaluates a part of the expression.
    value_of: Callable[[ast.expr], Array]
    nrows: int

    def rests_on_blank(self, node: ast.AST) -> Array:
        if node in self.blanks:
            return self.blanks[node]
        name, arguments = (called(node), node.args) if isinstance(node, ast.Call) else ("", [])
        if name in ASKS_FOR_NAN:
            return np.zeros(self.nrows, bool)
        if name in ("fmax", "fmin") and len(arguments) == 2:
            return self.rests_on_blank(arguments[0]) & self.rests_on_blank(arguments[1])
        if name == "where" and len(arguments) == 3:
            return self._chosen([arguments[0]], [arguments[1]], arguments[2])
        if name == "select" and isinstance(node, ast.Call):
            match [*arguments, *(keyword.value for keyword in node.keywords if keyword.arg == "default")]:
                case [ast.List(conditions), ast.List(choices), *default]:
                    return self._chosen(conditions, choices, default[0] if default else ast.Constant(0))
        return np.any(
            [np.zeros(self.nrows, bool), *map(self.rests_on_blank, ast.iter_child_nodes(node))], axis=0
        )

    def _chosen(self, conditions: list[ast.expr], choices: list[ast.expr], default: ast.expr) -> Array:
        """The result is the choice for the first condition that holds. It also rests on the conditions up to there."""
        rests = self.rests_on_blank(default)
        for condition, choice in reversed(list(zip(conditions, choices))):
            holds, in_choice = self.value_of(condition), self.rests_on_blank(choice)
            chosen = np.where(holds, in_choice, rests) if holds.ndim == 1 else in_choice | rests
            rests = self.rests_on_blank(condition) | chosen
        return rests
