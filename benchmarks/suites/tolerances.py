"""Diffusions and early exercise to a tolerance, learning and bias control included."""

import functools
import statistics
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import quietmc as qm
from benchmarks.measuring import at_least, at_most, race, require_agreement, timed, unrated, verdict
from benchmarks.peers import array_paths, numba_paths, quantlib
from quietmc.testing import case

COLUMNS = ["Work", "quietmc", "Beside", "Ratio", "Target"]
#: The call and the digital are left out: smoothed, they are exact, so no tolerance takes a second.
_SAMPLED = "arctangent three-motions heston-call andersen cir-bond asian basket".split()


def _times(name: str, seeds: int, **options: Any) -> list[float]:
    """Return each seed's time, which is infinite if it gave up. The answers must be right."""
    with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
        runs = [case(name).solve(rng=seed, **options) for seed in range(seeds)]
    for run in runs:
        require_agreement(run.value, case(name).reference, 1.5 * np.ptp(run.interval))
    return [run.seconds if run.converged else np.inf for run in runs]


def _seconds(name: str, seeds: int = 5, **options: Any) -> float:
    return statistics.median(_times(name, seeds, **options))


def _met(name: str, seeds: int = 20, **options: Any) -> str:
    return f"{np.isfinite(_times(name, seeds, **options)).sum()} of {seeds}"


def _without_control(work: str, name: str, mine: float, **options: Any) -> list[str]:
    other = _seconds(name, 3, algorithm=qm.algorithm("auto", control="none"), **options)
    return [work, f"{mine:.2f} s", f'`control="none"` {other:.2f} s', *unrated(other / mine)]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    work, mine = "The Heston call to 1e-3", _seconds("heston-call", atol=1e-3)
    euler = functools.partial(numba_paths.simulate, numba_paths.heston, 2**19, 64)
    projected = race(euler)[0] * (1.96 * euler()[1] / 1e-3) ** 2 / 2**19
    yield [
        work,
        f"{mine:.2f} s",
        f"numba Euler, projected, {projected:,.0f} s",
        *at_least(projected / mine, 500),
    ]
    (_, coarse), ((value, fine), seconds) = (
        array_paths.numpy_sobol(2**13, 64),
        timed(lambda: array_paths.numpy_sobol(2**16, 64)),
    )
    require_agreement(value, case("heston-call").reference, 0.03)
    # The peer is given the faster of the rate that it showed and 0.75.
    rate = max(np.log2(coarse / fine) / 3, 0.75)
    projected = seconds * (1.96 * fine / 1e-3) ** (1 / rate)
    yield [
        work,
        f"{mine:.2f} s",
        f"NumPy Sobol, projected, {projected:.0f} s",
        *at_least(projected / mine, 15),
    ]
    yield _without_control(work, "heston-call", mine, atol=1e-3)

    tolerances = [1e-3, 1e-4, 1e-5, 1e-6]
    times = [_seconds("arctangent", atol=atol) for atol in tolerances]
    (peer,) = race(
        functools.partial(numba_paths.simulate, numba_paths.arctangent, 2**20, 64), rounds=3
    )
    yield [
        "The arctangent to 1e-5",
        f"{times[2]:.2f} s",
        f"numba, 2²⁰ paths, {peer:.2f} s",
        *at_least(peer / times[2], 1),
    ]
    yield _without_control("The arctangent to 1e-5", "arctangent", times[2], atol=1e-5)
    exponent = -np.polyfit(np.log(tolerances), np.log(times), 1)[0]
    yield [
        "The same to 1e-3, 1e-4, 1e-5 and 1e-6",
        ", ".join(f"{own:.2f}" for own in times) + " s",
        "",
        *verdict(at_most(exponent, 1.5)),
    ]
    on_grid = qm.algorithm("auto", control="grid")
    for atol in tolerances[-2:]:
        yield [
            f"The same, seeds that met {atol:.0e}".replace("-0", "-"),
            _met("arctangent", atol=atol),
            f'`control="grid"` {_met("arctangent", atol=atol, algorithm=on_grid)}',
            "",
            "",
        ]
    value, stderr = quantlib.american_put(100_000)
    # QuantLib's process steps exactly, as the ready model does. One by hand has a bias too.
    ready = qm.model("black-scholes", spot=36, vol=0.2, rate=0.06)
    by_hand = functools.partial(case("put-36").solve, atol=2 * stderr, rng=1)
    put = functools.partial(by_hand, sde=ready)
    require_agreement(put().lower, value, 0.05)
    require_agreement(put().lower_stderr, 0, stderr)
    mine, slower, peer = race(put, by_hand, lambda: quantlib.american_put(100_000), rounds=3)
    yield [
        f"The put's lower bound to a standard error of {stderr:.4f}",
        f"{mine:.3f} s",
        f"QuantLib's Monte Carlo {peer:.2f} s",
        *at_least(peer / mine, 20),
    ]
    yield [
        "The same, for an SDE written by hand",
        f"{slower:.3f} s",
        f"QuantLib's Monte Carlo {peer:.2f} s",
        *unrated(peer / slower),
    ]
    plain = functools.partial(put, algorithm="longstaff-schwartz")
    require_agreement(quantlib.put_on_grid(100), case("put-36").reference, stderr)
    mine, uncontrolled, grid = race(put, plain, lambda: quantlib.put_on_grid(100), rounds=3)
    for beside, seconds in [("`longstaff-schwartz`", uncontrolled), ("QuantLib's grid", grid)]:
        ratio = unrated(seconds / mine)
        yield ["The same, on the ready model", f"{mine:.3f} s", f"{beside} {seconds:.3f} s", *ratio]
    yield from _against_our_own()


def _against_our_own() -> Iterator[list[str]]:
    """Tighten the tolerance until `auto` takes a second, and give each baseline that long."""
    for name in _SAMPLED:
        rtol = 1e-2
        while (mine := case(name).solve(rtol=rtol, rng=1).seconds) < 1:
            rtol /= 1.5 if mine > 0.1 else 3
        with warnings.catch_warnings(action="ignore"):
            runs = [
                case(name).solve(algorithm=other, rtol=rtol, rng=1, max_seconds=mine)
                for other in ("plain", "sobol", "mlmc")
            ]
        best = min(
            (run for run in runs if run.converged), key=lambda run: run.seconds, default=None
        )
        beside = (
            f"`{best.algorithm}` {best.seconds:.1f} s" if best else "no baseline finished as soon"
        )
        yield [
            f"{name} to rtol {rtol:.1g}",
            f"{mine:.1f} s",
            beside,
            *(at_least(best.seconds / mine, 0.5) if best else ["over 1", "≥ 0.5"]),
        ]
