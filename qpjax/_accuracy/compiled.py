"""The plans that this process has compiled, so that the next call which chooses a resolution can use one again."""

from collections import deque
from functools import lru_cache

from qpjax._numerics.programs import KEPT, Signature, signature_of
from qpjax._problem.stack import Stack
from qpjax._problem.wave import PlaneWave
from qpjax._solver.plan import Plan


@lru_cache(maxsize=64)
def _plans(stack: Signature, side: str) -> deque[Plan]:
    return deque(maxlen=KEPT)


def compiled_plans(stack: Stack, wave: PlaneWave) -> list[Plan]:
    """Return the plans that have lately run on problems of this form."""
    return list(_plans(signature_of(stack)[0], wave.side))


def note_compiled(plan: Plan, stack: Stack, wave: PlaneWave) -> None:
    if plan not in compiled_plans(stack, wave):
        _plans(signature_of(stack)[0], wave.side).append(plan)
