"""The user's parameters as one real vector, with its bounds."""

import reprlib
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from qpjax._numerics.trees import is_traced, namespace
from qpjax._problem.arrays import as_complex, as_real

Vector = Float[np.ndarray, " variables"]


def as_starts(starts: Sequence[PyTree]) -> list[PyTree]:
    if not isinstance(starts, list | tuple | np.ndarray | jax.Array) or not len(starts):
        raise ValueError(f"`starts` must be a list of parameters, with at least one, but is {starts!r}.")
    return list(starts)


class Variables:
    """Three views of a point: a vector, the user's pytree, and that pytree with real leaves, for the optimiser.

    A complex leaf is given a last axis of length 2, for its real and imaginary parts.
    """

    def __init__(self, params: PyTree, bounds: PyTree) -> None:
        if is_traced(params, bounds):
            raise ValueError("`params` and `bounds` are traced. Call the design loop outside jit, grad and vmap.")
        paths = jax.tree_util.tree_leaves_with_path(params)
        self._tree: PyTree = jax.tree.structure(params)
        self._is_complex = [np.iscomplexobj(leaf) for _, leaf in paths]
        self._names = ["params" + jax.tree_util.keystr(path) for path, _ in paths]
        self._shapes = [as_complex(leaf, name).shape for name, (_, leaf) in zip(self._names, paths)]
        self._real_shapes = [shape + (2,) * twice for shape, twice in zip(self._shapes, self._is_complex)]
        self._ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self._real_shapes)])
        if not self._ends[-1]:
            raise ValueError(f"`params` holds no numbers: {reprlib.repr(params)}. Give the values to start from.")
        if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
            raise ValueError(f"`bounds` must be (lower, upper), but is {reprlib.repr(bounds)}.")
        lower, upper = (None, None) if bounds is None else bounds
        self.lower, self.upper = self._bound(lower, params, -np.inf), self._bound(upper, params, np.inf)
        for i in np.flatnonzero(~(self.lower <= self.upper)):
            raise ValueError(
                f"The bounds on {self.name(i)} are {self.lower[i]:g} and {self.upper[i]:g}. Give (lower, upper)."
            )

    def start(self, params: PyTree) -> Vector:
        """Return a starting point as a vector, or raise unless it is finite and within the bounds."""
        leaves = jax.tree.leaves(params)
        if self._tree != jax.tree.structure(params) or [np.shape(leaf) for leaf in leaves] != self._shapes:
            raise ValueError(f"Every start must be shaped like the first, but one is {reprlib.repr(params)}.")
        casts = [as_complex if twice else as_real for twice in self._is_complex]
        x = np.concatenate([np.ravel(f(leaf, name)).view(float) for f, leaf, name in zip(casts, leaves, self._names)])
        for i in np.flatnonzero(~(np.isfinite(x) & (self.lower <= x) & (x <= self.upper))):
            raise ValueError(
                f"{self.name(i)} starts at {x[i]:g}, but must be finite and between its bounds, "
                f"{self.lower[i]:g} and {self.upper[i]:g}. Move the start or the bounds."
            )
        return x

    def name(self, index: int | np.integer) -> str:
        """Return how the user would write an entry of the vector."""
        leaf = int(np.searchsorted(self._ends, index, side="right")) - 1
        place = [int(i) for i in np.unravel_index(index - self._ends[leaf], self._real_shapes[leaf])]
        part = (".real", ".imag")[place.pop()] if self._is_complex[leaf] else ""
        return f"{self._names[leaf]}{place or ''}{part}"

    def params(self, x: Vector | Array) -> PyTree:
        """Return the user's pytree."""
        pairs = zip(map(jnp.asarray, self._leaves(x)), self._is_complex)
        return self._tree.unflatten([jax.lax.complex(a[..., 0], a[..., 1]) if twice else a for a, twice in pairs])

    def real_tree(self, x: Vector | Array) -> PyTree:
        """Return the optimiser's pytree."""
        return self._tree.unflatten([jnp.asarray(leaf) for leaf in self._leaves(x)])

    def vector(self, real_tree: PyTree) -> PyTree:
        """Return the vector of an optimiser's pytree."""
        return jnp.concatenate([jnp.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(real_tree)])

    def is_held(self, x: Vector, gradient: Vector) -> Bool[np.ndarray, " variables"]:
        """Return which variables lie on a bound and would go downhill past it."""
        return ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))

    def _leaves(self, x: Vector | Array) -> list[PyTree]:
        parts = namespace(x).split(x, self._ends[1:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._real_shapes)]

    def _bound(self, bound: PyTree, params: PyTree, default: float) -> Vector:
        try:
            parts = []
            for value, shape, twice in zip(self._by_leaf(bound, params), self._shapes, self._is_complex):
                value = (as_complex if twice and np.iscomplexobj(value) else as_real)(
                    default if value is None else value, "bounds"
                )
                value = np.broadcast_to(value, shape).ravel()
                parts.append(value.copy().view(float) if value.dtype == complex else value.repeat(1 + twice))
            return np.concatenate(parts)
        except (TypeError, ValueError):
            raise ValueError(
                f"A bound must be a number, or shaped like `params`, but is {reprlib.repr(bound)}. "
                "Only a complex parameter takes a complex bound."
            ) from None

    def _by_leaf(self, bound: PyTree, params: PyTree) -> list[PyTree]:
        """Return a bound for each leaf. One number, or None, may stand for a whole branch."""
        if isinstance(params, list | tuple) and not hasattr(params, "_fields") and np.iterable(bound):
            bound = type(params)(bound)
        try:
            return self._tree.flatten_up_to(bound)
        except (TypeError, ValueError):
            spread = lambda value, branch: jax.tree.map(lambda _: value, branch)
            return self._tree.flatten_up_to(jax.tree.map(spread, bound, params, is_leaf=lambda value: value is None))
