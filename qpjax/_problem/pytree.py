"""The base of the public classes: immutable pytrees that are rebuilt without any check."""

import inspect
from collections.abc import Hashable, Iterable
from typing import Annotated, ClassVar, Self, TypeVar, get_origin

import jax
from jaxtyping import PyTree

Field = TypeVar("Field")
Static = Annotated[Field, "static"]


class Frozen:
    """An immutable pytree, declared like a dataclass. Its annotated attributes are children, unless they are `Static`.

    One with a default is a *note*: it takes no part in the structure, and has its default in a rebuilt pytree.
    Unflattening bypasses `__init__`, because JAX fills the leaves with tracers, placeholders, batches and gradients,
    none of which may be cast or checked. Checkpoints rely on the order of a problem's children.
    """

    _children: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        for name, kind in inspect.get_annotations(cls).items():
            if get_origin(kind) is Annotated and "static" in kind.__metadata__:
                cls._static += (name,)
            elif not hasattr(cls, name):
                cls._children += (name,)
        keys = [jax.tree_util.GetAttrKey(name) for name in cls._children]

        def flatten(node: Frozen) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            return [vars(node)[name] for name in cls._children], tuple(vars(node)[name] for name in cls._static)

        def flatten_with_keys(node: Frozen) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            children, static = flatten(node)
            return list(zip(keys, children, strict=True)), static

        def unflatten(static: tuple[Hashable, ...], children: Iterable[PyTree]) -> Frozen:
            return cls._unchecked(**dict(zip(cls._children + cls._static, (*children, *static), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    @classmethod
    def _unchecked(cls, **fields: object) -> Self:
        return object.__new__(cls)._set(**fields)

    def _set(self, **fields: object) -> Self:
        vars(self).update(fields)
        return self

    def _replace(self, **fields: object) -> Self:
        return self._unchecked(**(vars(self) | fields))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable, so `{name}` cannot change. Build a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)
