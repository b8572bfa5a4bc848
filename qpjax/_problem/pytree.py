"""The base of the problem's classes: immutable pytrees that are rebuilt without any check."""

from typing import Any, ClassVar, Self

import jax


class Frozen:
    """An immutable pytree whose children are named in `_data` and static fields in `_static`.

    Unflattening bypasses `__init__`, because JAX fills the leaves with tracers, placeholders,
    batches and gradients, none of which may be cast or checked. Any other attribute is a note:
    it takes no part in the structure, and falls back to its class default in a rebuilt pytree.
    """

    _data: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        keys = [jax.tree_util.GetAttrKey(name) for name in cls._data]

        def flatten(node: Frozen) -> tuple[list[Any], tuple[Any, ...]]:
            fields = vars(node)
            return [fields[name] for name in cls._data], tuple(fields[n] for n in cls._static)

        def flatten_with_keys(node: Frozen) -> tuple[list[Any], tuple[Any, ...]]:
            children, static = flatten(node)
            return list(zip(keys, children, strict=True)), static

        def unflatten(static: tuple[Any, ...], children: Any) -> Frozen:
            names = cls._data + cls._static
            return cls._unchecked(**dict(zip(names, (*children, *static), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    @classmethod
    def _unchecked(cls, **fields: Any) -> Self:
        return object.__new__(cls)._set(**fields)

    def _set(self, **fields: Any) -> Self:
        vars(self).update(fields)
        return self

    def _replace(self, **fields: Any) -> Self:
        return self._unchecked(**(vars(self) | fields))

    def __setattr__(self, name: str, value: object) -> None:
        kind = type(self).__name__
        raise AttributeError(f"A {kind} is immutable, so `{name}` cannot change. Build a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)
