"""What the sweep keeps of every face, with nothing stored twice. It sets the memory of a deep stack."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from qpjax._core.block_lu import Factor
from qpjax._core.trees import pick
from qpjax._system.row import Row, right_factor


class Kept(NamedTuple):
    """Rows and their factors, stacked on a leading axis.

    A row's third port is the next row's first, and a factor's right parts are ports too. So both are left out.
    """

    rows: Row
    factors: Factor

    @staticmethod
    def of(row: Row, factor: Factor) -> "Kept":
        """Return one face's share, for a scan to stack."""
        up, descent = (block and block._replace(right=None) for block in (factor.up, factor.descent))
        return Kept(row._replace(ports=pick(row.ports, slice(2))), Factor(factor.pivot, up, descent))

    def row(self, index: Int[Array, ""]) -> Row:
        row = pick(self.rows, index)
        if row.passages is None:
            return row
        following = pick(self.rows.ports, jnp.minimum(index + 1, len(self.rows.own) - 1))
        return row._replace(ports=jax.tree.map(lambda a, b: jnp.concatenate([a, b[:1]]), row.ports, following))

    def factor(self, index: Int[Array, ""], parts: int) -> Factor:
        row, factor = self.row(index), pick(self.factors, index)
        up, descent = (
            block and block._replace(right=right_factor(row, parts, way))
            for way, block in enumerate((factor.up, factor.descent))
        )
        return Factor(factor.pivot, up, descent)
