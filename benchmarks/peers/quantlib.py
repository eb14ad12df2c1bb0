"""QuantLib's engines. A Monte Carlo one has one thread, so a process runs on every core."""

import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql  # noqa: N813 - its own convention

from benchmarks.measuring import pool

_TODAY = ql.Date(1, 1, 2025)


def _curve(rate: float) -> Any:
    ql.Settings.instance().evaluationDate = _TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, rate, ql.Actual365Fixed()))


def _heston(steps: int, paths: int, seed: int) -> tuple[float, float]:
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    process = ql.HestonProcess(
        _curve(0.05), _curve(0), spot, 0.09, 2, 0.09, 0.3, -0.5, ql.HestonProcess.FullTruncation
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(_TODAY + 365)
    )
    option.setPricingEngine(
        ql.MCEuropeanHestonEngine(process, "pr", timeSteps=steps, requiredSamples=paths, seed=seed)
    )
    return option.NPV(), option.errorEstimate()


def _put_process(spot: float = 36, rate: float = 0.06) -> Any:
    vol = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(_TODAY, ql.NullCalendar(), 0.2, ql.Actual365Fixed())
    )
    return ql.BlackScholesProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), _curve(rate), vol)


def _put(pairs: int, seed: int) -> tuple[float, float]:
    process = _put_process()
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 40), ql.AmericanExercise(_TODAY, _TODAY + 365)
    )
    option.setPricingEngine(
        ql.MCAmericanEngine(
            process, "pr", timeSteps=50, antitheticVariate=True, requiredSamples=pairs, seed=seed
        )
    )
    return option.NPV(), option.errorEstimate()


def _shared(engine: Callable[[int, int], tuple[float, float]], samples: int) -> tuple[float, float]:
    cores = os.cpu_count() or 1
    values, errors = np.transpose(
        list(pool().map(engine, [samples // cores] * cores, range(1, cores + 1)))
    )
    return float(values.mean()), float(np.linalg.norm(errors) / cores)


def heston_call(paths: int, steps: int) -> float:
    """Return the mean of full-truncation Euler paths."""
    return _shared(functools.partial(_heston, steps), paths)[0]


def american_put(pairs: int) -> tuple[float, float]:
    """Return MCAmericanEngine's value and standard error for the put at 36."""
    return _shared(_put, pairs)


def put_on_grid(nodes: int) -> float:
    """Return FdBlackScholesVanillaEngine's value for that put, on the 50 nearest whole days."""
    process, dates = _put_process(), [_TODAY + round(365 * k / 50) for k in range(1, 51)]
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), ql.BermudanExercise(dates))
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, nodes, nodes))
    return float(option.NPV())


def _american_at_the_money(engine: Any) -> float:
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.AmericanExercise(_TODAY, _TODAY + 365)
    )
    option.setPricingEngine(engine)
    return float(option.NPV())


def american_on_grid(nodes: int) -> float:
    """Return FdBlackScholesVanillaEngine's value for a put at the money, at a rate of 5%."""
    process = _put_process(spot=100, rate=0.05)
    return _american_at_the_money(ql.FdBlackScholesVanillaEngine(process, nodes, nodes))


def heston_american_on_grid(nodes: int) -> float:
    """Return FdHestonVanillaEngine's value for the same put, under a mild Heston model."""
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    model = ql.HestonModel(
        ql.HestonProcess(_curve(0.05), _curve(0), spot, 0.04, 2, 0.04, 0.3, -0.7)
    )
    return _american_at_the_money(ql.FdHestonVanillaEngine(model, nodes, nodes, nodes // 2))


def swaption_on_grid(nodes: int) -> float:
    """Return FdHullWhiteSwaptionEngine's value for the swaption of the examples."""
    curve, calendar, days = _curve(0.03), ql.NullCalendar(), ql.Actual365Fixed()
    dates = [_TODAY + 365 * year for year in range(1, 11)]
    index = ql.IborIndex(
        "year",
        ql.Period(365, ql.Days),
        0,
        ql.EURCurrency(),
        calendar,
        ql.Unadjusted,
        False,
        days,
        curve,
    )
    schedule = ql.Schedule(dates)
    swap = ql.VanillaSwap(ql.Swap.Payer, 100, schedule, 0.03, days, schedule, index, 0, days)
    option = ql.Swaption(swap, ql.BermudanExercise(dates[:-1]))
    option.setPricingEngine(
        ql.FdHullWhiteSwaptionEngine(ql.HullWhite(curve, 0.05, 0.01), nodes, nodes)
    )
    return float(option.NPV())
