"""Arithmetic on the parameters of a problem file. simpleeval walks the expression, and runs no code."""

import ast
import operator
from collections.abc import Callable

import numpy as np
import simpleeval

from qpjax._io.problem_file.source import Value
from qpjax._numerics.trees import is_traced, namespace

_LONGEST = 500  # characters
_NODES = (ast.Expr, ast.Constant, ast.Name, ast.UnaryOp, ast.BinOp, ast.Call)
_OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
_OPERATORS |= {ast.Pow: operator.pow}
_FUNCTIONS = {name: name for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "radians", "degrees", "abs")}
_FUNCTIONS |= {"asin": "arcsin", "acos": "arccos", "atan": "arctan"}


def _array(value: Value) -> Value:
    """Return floats, on which no power can take long, and which no text passes for."""
    array = namespace(value).asarray(value)
    if array.dtype.kind not in "ifc":
        raise TypeError(f"{value!r} is not a number")
    return array * 1.0


def _on_arrays(function: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *values: function(*map(_array, values))


def evaluated(expression: str, parameter: Callable[[str], Value]) -> Value:
    """Return the value, or raise a ValueError. `parameter` gives the value of a name, or raises a KeyError."""
    functions: dict[str, Callable[..., Value]]
    functions = {name: lambda x, own=own: getattr(namespace(x), own)(x) for name, own in _FUNCTIONS.items()}
    functions |= {"min": lambda a, b: namespace(a, b).minimum(a, b), "max": lambda a, b: namespace(a, b).maximum(a, b)}
    operators = _OPERATORS | {ast.USub: operator.neg, ast.UAdd: operator.pos}
    evaluator = simpleeval.SimpleEval(
        {kind: _on_arrays(function) for kind, function in operators.items()},  # type: ignore[arg-type]
        {name: _on_arrays(function) for name, function in functions.items()},
        lambda node: np.pi if node.id == "pi" else parameter(node.id),
    )
    evaluator.nodes = {kind: evaluator.nodes[kind] for kind in _NODES}
    try:
        if len(expression) > _LONGEST:
            raise ValueError(f"it has over {_LONGEST} characters")
        with np.errstate(all="ignore"):
            value = _array(evaluator.eval(expression, ast.parse(expression.strip(), mode="eval").body))
    except simpleeval.OperatorNotDefined:
        raise ValueError("the operators are + - * / and **") from None
    except KeyError as error:
        raise ValueError(f"there is no parameter {error}") from None
    except simpleeval.FunctionNotDefined:
        raise ValueError(f"the functions are {', '.join(functions)}") from None
    except (SyntaxError, TypeError, RecursionError, MemoryError, simpleeval.InvalidExpression):
        raise ValueError("it is no formula of numbers and parameters") from None
    if is_traced(value):
        return value
    if not np.isfinite(value).all():
        raise ValueError("it is not finite")
    return np.asarray(value).tolist()
