"""Rules on values, stated once: they raise on concrete input and give a flag on traced input."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from qpjax._numerics.trees import is_traced, namespace, to_numpy
from qpjax._problem.arrays import show


class Rule(NamedTuple):
    """`holds(subject)` is true entry by entry; `explain(subject, i)` says why entry i is not."""

    subject: PyTree
    holds: Callable[[PyTree], ArrayLike]
    explain: Callable[[PyTree, int], str]


def each(values: ArrayLike, holds: Callable[[Array], ArrayLike], message: str) -> Rule:
    """Return a rule on one array. `message` may name the entry's `{value}` and its place `{i}`."""
    return Rule(values, holds, lambda v, i: message.format(value=show(np.ravel(v)[i]), i=i))


def finite(values: ArrayLike, name: str) -> Rule:
    """Return the rule that `values` holds no NaN or infinity."""
    message = f"`{name}` must be finite, but holds {{value}}. Check how it was computed."
    return each(values, lambda v: namespace(v).isfinite(v), message)


def positive(values: ArrayLike, name: str) -> Rule:
    """Return the rule that `values` is finite and above zero."""
    message = f"`{name}` must be positive and finite, but holds {{value}}."
    return each(values, lambda v: (v > 0) & (v < np.inf), message)


def enforce(rules: Iterable[Rule]) -> None:
    """Raise a ValueError for the first broken rule. Rules on traced subjects are skipped."""
    with np.errstate(all="ignore"):
        for subject, holds, explain in rules:
            if not is_traced(subject):
                subject = to_numpy(subject)
                held = np.asarray(holds(subject))
                if not held.all():
                    raise ValueError(explain(subject, int(np.argmin(held))))


def checked(value: Array, *rules: Rule) -> Array:
    """Return a value that stands only if some rules hold. Those that are concrete raise, and the rest make it NaN."""
    enforce(rules)
    traced = [rule for rule in rules if is_traced(rule.subject)]
    return value * jnp.where(all_hold(traced), 1.0, np.nan) if traced else value


def all_hold(rules: Iterable[Rule]) -> Bool[Array, ""]:
    """Return whether every rule holds, in pure JAX and with no gradient."""
    with np.errstate(all="ignore"):
        held = [jnp.all(rule.holds(jax.lax.stop_gradient(rule.subject))) for rule in rules]
    return jnp.all(jnp.stack(held))
