"""Fields given as formulas or Python functions of x, y, z and t.

A formula's syntax tree is turned into NumPy calls from a fixed list. It is never run as code.
"""

import ast
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, suggestion
from ..parallel.backend import Array
from ..space.grid import AXIS_NAMES, Grid, place_name
from ..space.space import Space

LONGEST_FORMULA = 4000


def _erf(values: Any) -> Any:
    from scipy.special import erf

    return erf(values)


FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in "sin cos tan sinh cosh tanh exp log sqrt abs sign".split()},  # noqa: SIM905
    "atan": (np.arctan, 1),
    "erf": (_erf, 1),
    "step": (lambda values: np.heaviside(values, 1.0), 1),
    "atan2": (np.arctan2, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}

Term = Callable[[Mapping[str, Any]], Any]


@dataclass(frozen=True)
class SpaceTime:
    """`function` takes one coordinate array an axis, then t. If it is `pointwise`, they may have any shapes."""

    name: str
    function: Callable[..., Any]
    moves: bool
    pointwise: bool = False


def _term(node: ast.AST, names: list[str]) -> Term:
    operation: Callable[..., Any]
    if isinstance(node, ast.Constant) and type(node.value) in (int, float, complex):
        value = node.value * 1.0  # type: ignore[operator]
        return lambda values: value
    if isinstance(node, ast.Name):
        if node.id not in names:
            raise InputError(f"unknown name '{node.id}'; {suggestion(node.id, names)}")
        return lambda values: values[node.id]
    if isinstance(node, ast.BinOp) and type(node.op) in OPERATORS:
        operation, operands = OPERATORS[type(node.op)], [node.left, node.right]
    elif isinstance(node, ast.UnaryOp) and type(node.op) in OPERATORS:
        operation, operands = OPERATORS[type(node.op)], [node.operand]
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
        if node.func.id not in FUNCTIONS:
            raise InputError(f"unknown function '{node.func.id}'; {suggestion(node.func.id, FUNCTIONS)}")
        (operation, count), operands = FUNCTIONS[node.func.id], node.args
        if len(operands) != count:
            raise InputError(f"{node.func.id} takes {count} argument{'s' * (count > 1)}")
    else:
        advice = "; write decimals with a point" if isinstance(node, ast.Tuple) else ""
        raise InputError(f"'{ast.unparse(node)[:60]}' is not allowed in a formula{advice}")
    terms = [_term(operand, names) for operand in operands]
    return lambda values: operation(*[term(values) for term in terms])


def _formula(text: str, name: str, dimension: int, parameters: Mapping[str, float]) -> SpaceTime:
    constants = {"pi": np.pi, "i": 1j, **parameters}
    variables = [*AXIS_NAMES[:dimension], "t"]
    try:
        if len(text) > LONGEST_FORMULA:
            raise InputError(f"a formula may have at most {LONGEST_FORMULA} characters")
        tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval")
        term = _term(tree.body, [*variables, *["r"] * bool(dimension), *constants])
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
        raise InputError(f"{name}: cannot read the formula '{text[:80]}' ({getattr(error, 'msg', error)})") from None
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}

    def function(*arguments: Any) -> Any:
        values = {**constants, **dict(zip(variables, arguments, strict=True))}
        if "r" in used:
            values["r"] = np.sqrt(sum(axis**2 for axis in arguments[:-1]))
        with np.errstate(all="ignore"):
            return term(values)

    return SpaceTime(name, function, "t" in used, True)


def space_time(source: Any, name: str, dimension: int, parameters: Mapping[str, float] | None = None) -> SpaceTime:
    """From a formula, a number, or a function f(x, ...) or f(x, ..., t)."""
    if callable(source):
        try:
            listed = inspect.signature(source).parameters.values()
            count = sum(p.name == "t" or (p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD) for p in listed)
        except ValueError:
            count = dimension
        if count not in (dimension, dimension + 1):
            raise InputError(
                f"{name}: the function must take ({', '.join(AXIS_NAMES[:dimension])}), then t if it moves"
            )
        return SpaceTime(name, lambda *arguments: source(*arguments[:count]), count > dimension)
    if isinstance(source, bool) or not isinstance(source, str | int | float | np.number):
        raise InputError(f"{name}: must be a number or a formula, not {source!r}")
    return _formula(str(source), name, dimension, parameters or {})


class Formulas(NamedTuple):
    """The field beside a molecule's nuclei, and that in which its first state was made, as text for a file."""

    external: str
    initial: str
    parameters: dict[str, float]

    @classmethod
    def of(
        cls, external: Any, name: str, initial: Any = None, parameters: Mapping[str, float] | None = None
    ) -> "Formulas":
        given = external, external if initial is None else initial
        for each in given:
            if callable(each):
                raise InputError(f"{name}: must be a formula for a molecule, since its files keep the text")
            space_time(each, name, 3, parameters)
        return cls(str(given[0]), str(given[1]), dict(parameters or {}))

    def fields(self) -> tuple[SpaceTime, SpaceTime]:
        """The initial one, and the external one."""
        initial, external = (
            space_time(text, "the field", 3, self.parameters) for text in (self.initial, self.external)
        )
        return initial, external


def _evaluated(field: SpaceTime, coordinates: Sequence[Array], time: float, dtype: type) -> Array:
    try:
        given = np.broadcast_to(field.function(*coordinates, time), np.broadcast(*coordinates).shape)
        if dtype is float and np.iscomplexobj(given):
            raise InputError(f"{field.name}: must be real")
        values: Array = np.array(given, dtype)
    except (ArithmeticError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{field.name}: failed with {error!r}") from error
    if not np.isfinite(values).all():
        index = np.isfinite(values).argmin()
        place = place_name([axis.flat[index] for axis in np.broadcast_arrays(*coordinates)])
        raise InputError(f"{field.name}: is NaN or infinite at t = {time:g}, {place}")
    return values


def whole_field(grid: Grid, field: SpaceTime, time: float) -> Array:
    return _evaluated(field, grid.coordinates(), time, float)


def values_at(field: SpaceTime, places: Array, time: float) -> Array:
    """`places` are shaped (points, D)."""
    return _evaluated(field, [*places.T], time, float)


def evaluate_on(space: Space, field: SpaceTime, time: float, dtype: type = float) -> Array:
    """This rank's block of the field, checked to be finite, and real unless `dtype` is complex."""
    with space.team.together(lambda error: InputError(f"{field.name}: failed with {error!r}")):
        values = _evaluated(field, space.grid.coordinates(space.layout.indices()), time, dtype)
    return values
