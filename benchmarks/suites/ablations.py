"""What each rule of the controllers earns, measured by switching it off.

Every problem is solved on the same seeds with and without each rule, in turn and in one process, so
that the machine's noise falls on both alike. ABLATE names the groups, if not all are wanted.
"""

import contextlib
import functools
import itertools
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import quietmc as qm
from benchmarks.measuring import pool
from quietmc._estimation import race
from quietmc._estimation.extrapolation import RULES as BIAS
from quietmc._multilevel import estimate
from quietmc._multilevel.tuning import RULES as LEVELS
from quietmc._sampling.sobol import RULES as SOBOL
from quietmc._sampling.tally import JUMP_FLOOR
from quietmc.kit import MultilevelEstimator, SobolTally
from quietmc.plugins.fits import race as fit_race
from quietmc.plugins.fits.tuning import FIT, RACE
from quietmc.plugins.greedy.auto import SIZES
from quietmc.plugins.stopping.levels import RULES as STOPPING
from quietmc.testing import case, cases

COLUMNS = [
    "Problems",
    "Without",
    "Coverage",
    "Worst problem",
    "Time",
    "Most time",
    "Evaluations",
    "Width",
]
_MOST_SLOWDOWN = 20
Off = Callable[[], contextlib.AbstractContextManager[object]]


class Group(NamedTuple):
    """Some problems with their options, and the ways to switch off the rules that they test."""

    problems: list[tuple[str, dict[str, Any]]]
    seeds: int
    rules: dict[str, Off]


def _setting(rules: object, **values: float) -> Off:
    return lambda: mock.patch.dict(vars(rules), values)


def _constant(name: str, value: float, *modules: object) -> Off:
    @contextlib.contextmanager
    def patched() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for module in modules:
                stack.enter_context(mock.patch.object(module, name, value))
            yield

    return patched


def _replacing(owner: type, name: str, stand_in: object) -> Off:
    return lambda: mock.patch.object(owner, name, stand_in)


def _each(
    call: str, *settings: dict[str, Any], but: Sequence[str] = ()
) -> list[tuple[str, dict[str, Any]]]:
    names = [own.name for own in cases() if own.call == call and own.name not in but]
    return [(name, options) for name in names for options in settings]


def _keister(x: np.ndarray) -> np.ndarray:
    return np.pi ** (x.shape[1] / 2) * np.cos(np.linalg.norm(x, axis=1))


#: Problems of the catalogue as black boxes, each with a loose and a tight rtol.
_BOXES = {
    "keister-2": (_keister, 1e-3, 1e-6),
    "keister-5": (_keister, 1e-2, 1e-4),
    "keister-25": (_keister, 1e-2, 1e-3),
    "ishigami": (lambda a, b, c: np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2, 1e-2, 1e-5),
    "ramp": (lambda x, y: np.maximum(x + y, 0), 1e-3, 1e-5),
    "basket-10": (
        lambda x: 100 * np.maximum(np.exp(x).mean(axis=1) - np.exp(-0.05), 0),
        1e-2,
        3e-4,
    ),
    "power-singularity": (lambda x, y: (x * y) ** -0.25, 1e-2, 1e-3),
    "log-singularity": (np.log, 1e-3, 1e-5),
    "skewed": (np.multiply, 1e-2, 1e-4),
}


@functools.cache
def groups() -> dict[str, Group]:
    """Return the experiments, by the names of their problems."""
    integrals = functools.partial(_each, "integrate", but=["rare-event", "ball"])
    euler = {"algorithm": "sobol"}
    rough: dict[str, Any] = {"algorithm": qm.algorithm("auto", smoothing=False)}
    return {
        "integrals on Sobol points": Group(
            integrals({"rtol": 1e-2, "algorithm": "sobol"}, {"rtol": 3e-4, "algorithm": "sobol"}),
            100,
            {
                "earlier sizes": _setting(SOBOL, discount=0),
                "tail error": _replacing(SobolTally, "tail_error", 0.0),
                "jump floor": _setting(JUMP_FLOOR, two_valued=0, least=0),
            },
        ),
        "integrals to a tolerance": Group(
            [
                *integrals({"rtol": 1e-4}),
                *(
                    (name, {"rtol": 1e-7})
                    for name in (
                        "keister-2",
                        "keister-5",
                        "ishigami",
                        "borehole",
                        "genz-gaussian-5",
                        "genz-oscillatory-5",
                    )
                ),
            ],
            8,
            {
                "tail weights under a fit": _setting(FIT, most_tail_weighted=0),
                "tail weights with no fit": _setting(RACE, most_tail_weighted=0),
                "plain points keep pace": _constant("PACE", math.inf, race, fit_race),
                "giving up a stalled fit": _setting(RACE, patient_share=math.inf),
                "hope for the residual": _setting(RACE, sobol_gain=1),
            },
        ),
        "black boxes to a tolerance": Group(
            [
                (name, {"f": qm.blackbox(f, vectorized=True), "rtol": rtol})
                for name, (f, *both) in _BOXES.items()
                for rtol in both
            ],
            10,
            {
                "looking again": _setting(RACE, fit_one_in=math.inf),
                "tail weights under a fit": _setting(FIT, most_tail_weighted=0),
                "giving up a stalled fit": _setting(RACE, patient_share=math.inf),
                "hope for the residual": _setting(RACE, sobol_gain=1),
            },
        ),
        "integrals on a budget": Group(
            integrals({"budget": 2048}),
            8,
            {
                "tail weights under a fit": _setting(FIT, most_tail_weighted=0),
                "least plain rate": _setting(RACE, least_plain_rate=0),
            },
        ),
        "diffusions": Group(
            [
                *_each("expect", {"rtol": 3e-3}, euler | {"rtol": 1e-2}, but=["andersen", "stiff"]),
                *(
                    (name, own | {"rtol": 5e-2})
                    for name in ("andersen", "stiff")
                    for own in ({}, euler)
                ),
            ],
            30,
            {
                "noise in the bias": _setting(BIAS, noise_weight=0),
                "longer span": _setting(BIAS, slow_ratio=0),
                "least share of a move": _setting(BIAS, least_share=0),
                "margin with no order": _setting(BIAS, margin=1),
                "halving on a likely bias": _setting(LEVELS, likely_share=math.inf),
                "sampling for the bias": _constant("BIAS_NOISE_WEIGHT", 0, estimate),
                "fourth level": _replacing(
                    MultilevelEstimator, "_lagging_fourth_level", lambda self: []
                ),
            },
        ),
        "diffusions with a control": Group(
            [
                (name, {"atol": atol, "algorithm": qm.algorithm("auto", control="grid")})
                for name, atol in [
                    ("arctangent", 3e-6),
                    ("call", 1e-4),
                    ("digital", 1e-2),
                    ("heston-call", 1e-3),
                ]
            ],
            4,
            {"halving for a control": _setting(LEVELS, well_sampled=math.inf)},
        ),
        "families": Group(
            _each("parametric", rough | {"rtol": 1e-2}, rough | {"budget": 20_000}),
            200,
            {"floor on a query's error": _setting(SIZES, floor=0)},
        ),
        "stopping": Group(
            [
                ("put-36", {"rtol": 1e-4}),
                ("put-44", {"rtol": 3e-4}),
                ("max-call-100", {"rtol": 1e-3}),
            ],
            6,
            {"finer level at a share": _setting(STOPPING, systematic_share=1)},
        ),
    }


def _trial(group: str, task: tuple[int, int]) -> list[tuple[float, ...]]:
    """Return the cover, seconds, evaluations and half-width: with all rules, then less each."""
    (name, options), figures = groups()[group].problems[task[0]], []
    problem = case(name)
    for off in [contextlib.nullcontext, *groups()[group].rules.values()]:
        with off(), warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
            started = time.process_time()
            result = problem.solve(rng=task[1], workers=1, **options)
            low, high = (result(**problem.at) if problem.at else result).interval
            seconds = time.process_time() - started
        covers = low - problem.uncertainty <= problem.reference <= high + problem.uncertainty
        figures.append((covers, seconds, result.evaluations, (high - low) / 2))
        # Without some rules a diffusion never converges, and would run to the cap on work.
        if problem.call == "expect":
            options = options | {"max_seconds": _MOST_SLOWDOWN * figures[0][1]}
    return figures


def _ratios(figures: np.ndarray) -> np.ndarray:
    """Return each problem's figure without each rule, over that with them all."""
    return np.maximum(figures, 1e-300) / np.maximum(figures[:, :1], 1e-300)


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    wanted = [name for name in os.environ.get("ABLATE", "").split(",") if name]
    for name in wanted or groups():
        group = groups()[name]
        tasks = list(itertools.product(range(len(group.problems)), range(group.seeds)))
        found = np.array(list(pool().map(functools.partial(_trial, name), tasks, chunksize=2)))
        covers, *costs = np.moveaxis(found.reshape(len(group.problems), group.seeds, -1, 4), -1, 0)
        coverage = covers.mean(axis=1)
        # Medians over the seeds, since a problem's first run also fills the caches.
        ratios = [_ratios(np.median(own, axis=1)) for own in costs]
        for k, rule in enumerate(["", *group.rules]):
            seconds, *others = (f"{np.exp(np.log(own[:, k]).mean()):.2f}" for own in ratios)
            yield [
                "" if rule else f"{name}, {len(tasks):,} runs",
                rule,
                f"{coverage[:, k].mean():.1%}",
                f"{coverage[:, k].min():.0%}",
                *([seconds, f"{ratios[0][:, k].max():.1f}", *others] if rule else [""] * 4),
            ]
