"""Every pole in a band."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpjax._accuracy.policy import Refinement, policy_for
from qpjax._accuracy.progress import Progress
from qpjax._accuracy.resolution import Resolution
from qpjax._accuracy.smoothing import warn_of_smoothing
from qpjax._numerics.pole_search import Sample, Search
from qpjax._numerics.rational import Points
from qpjax._numerics.trees import is_traced, to_numpy
from qpjax._problem.arrays import Numbers, as_positive, as_real, show
from qpjax._problem.continuation import continued, range_rules, require_formulas
from qpjax._problem.errors import AccuracyError
from qpjax._problem.rules import enforce
from qpjax._problem.stack import Stack
from qpjax._problem.tolerance import tolerance_for
from qpjax._problem.wave import PlaneWave
from qpjax._sections.survey import Scope
from qpjax._solution.matrix import bloch_wave
from qpjax._solution.resonances.follow import Cluster, Resonance, cluster_near, radius_for, with_width_error
from qpjax._solution.resonances.probe import Probe, lateral_squares, response
from qpjax._solution.resonances.sheets import sheets_of
from qpjax._solution.solve import require_plannable

_COARSEST = 1e-5  # tolerance at which a search is made, unless the default is looser
_FIT = 1e-8  # the closest that the readings are fitted
_RADII = (1, 1 / 30, 1 / 1000, 100)  # that are tried in turn, over the usual one
_WELL_PLACED = 1e-5  # error of a pole in its circle, over the usual radius, at which no other circle is tried
_LEAST_RADIATED = 1e-5  # of a mode's field; less is the error of a mode that radiates nothing
_MOST_POLES = 5000


class _Mode(NamedTuple):
    pole: Resonance
    radiated: float

    @property
    def ratio(self) -> complex:
        return complex(self.pole.frequency_ratio)

    @property
    def error(self) -> float:
        return float(self.pole.error_estimate)

    @property
    def width_error(self) -> float:
        return float(self.pole._width_error)


def as_band(band: Numbers) -> tuple[float, float]:
    limits = as_real(band, "band", 1)
    if is_traced(limits) or len(limits) != 2 or not 0 < limits[0] < limits[1] < np.inf:
        raise ValueError(f"`band` is {show(limits)}. Give two ratios to the stack's frequency, such as (0.9, 1.1).")
    return float(limits[0]), float(limits[1])


def resonances(
    stack: Stack,
    wave: PlaneWave,
    band: Numbers,
    *,
    tol: float | None = None,
    least_q: float = 2.0,
    progress: bool = True,
) -> list[Resonance]:
    """Return the poles whose `frequency_ratio` has its real part in the `band` (low, high), in rising order.

    The Bloch vector is the wave's. An index that is a number stays fixed, and a `Material` follows its formula. The
    poles are those of the orders that the faces couple to the wave, in both polarisations. All with a Q from `least_q`
    up to about 1e9 are found, each to within `tol`, and closer where its Q needs that. Poles that agree within their
    estimates are listed once. Modes that send nothing into the open orders, such as bound states, are left out.

    Raises:
        ValueError: if a material is a table, or does not cover the band.
        AccuracyError: if the search does not converge, or `tol` cannot be met.
    """
    wave, (low, high), tol = (
        bloch_wave(stack, wave, "resonances"),
        as_band(band),
        policy_for(tolerance_for(tol, [stack])).tol,
    )
    if (least_q := as_positive(least_q, "least_q")) < 1:
        raise ValueError(f"`least_q` is {least_q:g}. It must be at least 1.")
    require_plannable([(stack, wave)])
    require_formulas(stack)
    enforce(range_rules(stack, np.array([low, high])))
    warn_of_smoothing([stack], tol)
    stack, wave = problem = to_numpy((stack, wave))
    _require_few_poles(stack, low, high)
    policy = replace(
        policy_for(min(tol, max(_COARSEST, tolerance_for(None, [stack])))), scope=_scope(stack, low, high, least_q)
    )

    def is_wanted(mode: _Mode, probe: Probe) -> bool:
        z, leaks = mode.ratio, mode.radiated > (0 if probe.is_flat else _LEAST_RADIATED)
        return low <= z.real <= high and 2 * least_q * -z.imag <= z.real and leaks

    with Progress("resonances", None, enabled=progress, delay=3) as shown:

        def attempt(resolution: Resolution) -> tuple[list[_Mode], float]:
            probe = Probe(resolution._plan, *problem, np.float64(high))
            modes = [mode for mode in _search(probe, low, high, least_q, shown) if is_wanted(mode, probe)]
            return modes, max((mode.error for mode in modes), default=0)

        refinement = Refinement(replace(policy, tol=tol), [problem], policy.planned([problem]))
        modes, resolution = refinement.meet(attempt), refinement.resolution
        probe = Probe(resolution._plan, *problem, np.float64(high))
        if not probe.is_flat:
            modes = _sharpened(modes, probe, Refinement(policy, [problem], resolution))
    found = [mode for mode in modes if is_wanted(mode, probe) and -mode.ratio.imag > mode.width_error]
    return [mode.pole for mode in sorted(found, key=lambda mode: mode.ratio.real)]


def _require_few_poles(stack: Stack, low: float, high: float) -> None:
    """Raise if the layers are so thick that their fringes alone are too many."""
    thicknesses = -np.diff(stack._faces.levels)
    fringes = stack.wavenumbers.real[1 : len(thicknesses) + 1] @ thicknesses * (high - low) / np.pi
    if fringes > _MOST_POLES:
        raise AccuracyError(
            f"The layers are so thick that the band holds about {fringes:,.0f} fringes, and the limit is "
            f"{_MOST_POLES:,}. Narrow it, or check the units of length."
        )


def _scope(stack: Stack, low: float, high: float, least_q: float) -> Scope:
    """Return the ratios by which the wavenumbers grow in the band, with their dispersion."""
    media = [stack._media, *([stack._inclusion_media] if stack.inclusions else [])]
    growth = max(abs(continued(one, np.complex128(high)).wavenumbers / one.wavenumbers).max() for one in media)
    return Scope(ratios=(low, float(growth * np.hypot(1, 0.5 / least_q))))


def _polished(probe: Probe, guess: complex) -> Cluster:
    """Return the poles near a guess, from the first circle that places them well, or the best. Any may add others."""
    usual, found = radius_for(probe), []
    for factor in _RADII:
        found.append(to_numpy(cluster_near(probe, np.asarray(guess), factor * usual, factor * usual)))  # type: ignore[arg-type]
        enough = np.maximum(_WELL_PLACED * usual * abs(guess), found[-1].pole.error_estimate / 10)  # NaN if it is lost
        if found[-1].is_false or found[-1].search_error < enough:
            best = found[-1]
            break
    else:
        best = min(found, key=lambda cluster: float(cluster.search_error) if cluster.pole.valid else np.inf)
    return best._replace(others=np.concatenate([cluster.others for cluster in found]))  # type: ignore[arg-type]


def _modes_of(probe: Probe, cluster: Cluster) -> list[_Mode]:
    """Return the cluster's first mode, and what its own circle shows of each other one, which may be only noise."""
    others = (_polished(probe, z) for z in np.asarray(cluster.others) if np.isfinite(z))
    return [_Mode(one.pole, float(one.radiated)) for one in (cluster, *others) if one.pole.valid]


def _distinct(modes: list[_Mode]) -> list[_Mode]:
    """Return the best of each set of poles that agree within their estimates. It takes the largest estimate."""
    modes, kept = sorted(modes, key=lambda mode: mode.error), []
    ratios, errors = np.array([mode.ratio for mode in modes]), np.array([mode.error for mode in modes])
    is_left = np.ones(len(modes), bool)
    for j, mode in enumerate(modes):
        if is_left[j]:
            agrees = is_left & (abs(ratios - ratios[j]) <= errors + errors[j])
            kept.append(mode._replace(pole=mode.pole._replace(error_estimate=np.asarray(errors[agrees].max()))))
            is_left &= ~agrees
    return kept


def _search(probe: Probe, low: float, high: float, least_q: float, shown: Progress) -> list[_Mode]:
    """Return all the modes in the band, and perhaps some beside it."""
    modes: list[_Mode] = []

    def sample(ratio: complex) -> Sample:
        found = response(probe, np.complex128(ratio))
        shown.advance(status=f"{len(modes)} found")
        floor = np.clip(found.floor, _FIT, _COARSEST) * found.sizes
        return Sample(np.asarray(found.fine), abs(found.fine - found.coarse).max(axis=1) + floor)

    def confirm(guesses: Points, size: float) -> bool:
        """Keep the true poles, if each guess is near one of its own."""
        found: list[tuple[complex, list[_Mode]]] = []
        for guess in guesses:
            radius = radius_for(probe) * abs(guess)
            if (cluster := _polished(probe, guess)).is_false:
                continue
            z, error = complex(cluster.pole.frequency_ratio), float(cluster.pole.error_estimate)
            if not abs(z - guess) < 0.01 * size + error:
                return False
            own = _modes_of(probe, cluster)
            rivals = [other for other, theirs in found if abs(z - theirs[0].ratio) <= error]
            if sum(abs(guess - other) > radius + 3 * error for other in rivals) >= len(_distinct(own)):
                return False
            found.append((guess, own))
        modes.extend(mode for _, own in found for mode in own)
        return True

    for sheet in sheets_of(probe.stack, lateral_squares(probe), low, high, least_q):
        if (place := Search(sample, confirm, sheet).run()) is not None:
            raise AccuracyError(
                f"The search for poles does not converge near the ratio {place:.6g}. Choose a `band` or a `least_q` "
                "that leaves it out, or tighten `tol`."
            )
    return _distinct(modes)


def _sharpened(modes: list[_Mode], probe: Probe, refinement: Refinement) -> list[_Mode]:
    """Return the modes, refined until each one's Q is resolved, and so is the little that it may radiate."""
    needs = lambda mode: min(float(mode.pole._enough_for_q), mode.radiated / 30)
    is_blurred = lambda mode: mode.radiated > _LEAST_RADIATED and mode.width_error > needs(mode)
    with_width = lambda mode: mode._replace(pole=with_width_error(probe, mode.pole)) if is_blurred(mode) else mode
    modes = list(map(with_width, modes))
    done = [mode for mode in modes if not is_blurred(mode)]
    while modes := [mode for mode in modes if is_blurred(mode)]:
        worst = max(modes, key=lambda mode: mode.width_error / needs(mode))
        refinement.policy = replace(refinement.policy, tol=needs(worst))
        try:
            refinement.meets(worst.width_error)  # it does not, and so moves on
            probe = probe._replace(plan=refinement.resolution._plan)
            clusters = [_polished(probe, mode.ratio) for mode in modes]
            if not all(abs(new.pole.frequency_ratio - old.ratio) <= 3 * old.error for new, old in zip(clusters, modes)):
                raise AccuracyError("It is lost at a finer resolution.")
        except AccuracyError as error:
            if all(mode.width_error < min(-mode.ratio.imag / 3, mode.radiated / 30) for mode in modes):
                return _distinct(done + modes)  # each meets `tol`, and its estimate says how well Q is known
            raise AccuracyError(
                f"The pole near the ratio {worst.ratio.real:.6g} is too sharp for its Q to be resolved. Choose a "
                f"`band` that leaves it out, or add a little loss. {error}"
            ) from None
        modes = [with_width(mode) for cluster in clusters for mode in _modes_of(probe, cluster)]
        done += [mode for mode in modes if not is_blurred(mode)]
    return _distinct(done)
