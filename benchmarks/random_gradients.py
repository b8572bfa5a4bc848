"""Test gradients with corners against central differences, after the corners have moved from where they were planned.

    python benchmarks/random_gradients.py [COUNT]

Each of COUNT seeded random gratings has its resolution chosen once. It is then stretched, sheared and lit at another
wavelength, ten times over, by up to a factor of 3 in depth.
"""

import sys
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from random_polygons import grating

import qpjax as qp

STEP = 1e-6


def moved(stack: qp.Stack, move: jax.Array) -> qp.Stack:
    """Return the stack stretched by exp(move[0]) and sheared by move[1], with its wavenumbers times exp(move[2])."""
    stretch, scale = jnp.exp(move[0]), jnp.exp(move[2])
    points = lambda corners: corners @ jnp.array([[1, 0], [move[1], stretch]])
    faces = [
        qp.Profile(points(face.points)) if isinstance(face, qp.Profile) else jax.tree.map(lambda z: stretch * z, face)
        for face in stack.interfaces
    ]

    def rod(old: qp.Inclusion) -> qp.Inclusion:
        shape = (
            {"points": points(old.points)}
            if old.circle is None
            else {"circle": old.circle * jnp.array([1, stretch, 1])}
        )
        return qp.Inclusion(old.layer, old.medium * (1 if stack.is_optical else scale), density=old.density, **shape)

    rods = list(map(rod, stack.inclusions))
    if stack.is_optical:
        return qp.Stack.optical(1.0, stack.wavelength / scale, stack.indices, faces, stack.backing, inclusions=rods)
    return qp.Stack(1.0, stack.wavenumbers * scale, faces, stack.densities, stack.backing, inclusions=rods)


def misses(seed: int, moves: int = 10) -> Iterator[tuple[float, float]]:
    """Yield how far each gradient is from the differences, over its size or 1; and the error estimate."""
    (stack, wave, _), rng = grating(seed), np.random.default_rng(seed)
    resolution = qp.choose_resolution(stack, wave, tol=1e-4, progress=False)
    solve = lambda move: qp.solve(moved(stack, move), wave, resolution, progress=False)
    value = lambda move: solve(move).reflected.amplitude((0, 0)).real.sum()
    gradient = jax.jit(jax.grad(value))
    for _ in range(20 * moves):
        move, direction = rng.uniform(-1, 1, 3) * [np.log(3), 0.3, 0.2], rng.normal(size=3)
        try:
            estimate = float(solve(move).error_estimate)
        except (ValueError, qp.AccuracyError):
            continue  # the shapes cross, or no digit is right
        slope = (value(move + STEP * direction) - value(move - STEP * direction)) / (2 * STEP)
        yield float(abs(gradient(move) @ direction - slope) / max(abs(slope), 1)), estimate
        if not (moves := moves - 1):
            return


def main(count: int = 12) -> None:
    found = []
    for seed in range(count):
        try:
            found += (new := list(misses(seed)))
        except ValueError as refusal:
            print(seed, refusal, flush=True)
            continue
        print(seed, "; ".join(f"{miss:.0e} at an estimate of {estimate:.0e}" for miss, estimate in new), flush=True)
        jax.clear_caches()
    miss, estimate = np.transpose(found)
    print(f"{len(found)} gradients. Largest miss {miss.max():.1e}, median {np.median(miss):.1e}, ", end="")
    print(f"and at most {(miss / estimate).max():.2g} times the estimate of the amplitudes")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*map(int, sys.argv[1:]))
