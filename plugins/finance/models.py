"""Models under the pricing measure. Payoffs and sensitivities can name their parameters."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc import SDE, InputError, event, table
from quietmc.kit import (
    Floats,
    Interpolant,
    Model,
    fn,
    require_number,
    require_numbers,
    scaled,
    with_source,
)


@dataclass(frozen=True)
class BlackScholes(Model):
    """Lognormal assets `s`, or `s1`, `s2` and so on, with parameters `r`, `q` and `vol`.

    Parameters
    ----------
    spot, vol, dividend : float or list
        With a list, each asset has its own, such as `vol1` and `q1`.
    rate : float, default 0
    correlation : float or matrix, optional
        One number becomes the parameter `rho`.
    horizon : float, default 1
    """

    name = "black-scholes"

    spot: Any
    vol: Any
    rate: float = 0.0
    dividend: Any = 0.0
    correlation: Any = None
    horizon: float = 1.0

    def sde(self) -> SDE:
        """Return the model, which steps exactly."""
        given = {"s": self.spot, "vol": self.vol, "q": self.dividend}
        arrays = {name: require_numbers(name, value) for name, value in given.items()}
        shapes = {array.shape for array in arrays.values()} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise InputError(
                "spot, vol and dividend must be numbers or lists of one length, got the shapes "
                f"{sorted(shapes)}."
            )
        count = shapes.pop()[0] if shapes else 1
        names = {
            name: [
                f"{name}{i + 1}" if count > 1 and (array.ndim or name == "s") else name
                for i in range(count)
            ]
            for name, array in arrays.items()
        }
        values = {
            name: dict(zip(names[name], np.broadcast_to(array, count).tolist(), strict=True))
            for name, array in arrays.items()
        }
        correlation, shared = _as_parameter(self.correlation)
        return SDE(
            {name: require_number("spot", spot, above=0) for name, spot in values["s"].items()},
            [f"(r - {q})*{s}" for s, q in zip(names["s"], names["q"], strict=True)],
            [f"{vol}*{s}" for s, vol in zip(names["s"], names["vol"], strict=True)],
            self.horizon,
            correlation=correlation,
            parameters={
                "r": self.rate,
                **shared,
                **values["q"],
                **{
                    name: require_number("vol", vol, at_least=0)
                    for name, vol in values["vol"].items()
                },
            },
            scheme="exact",
        )


@dataclass(frozen=True)
class Heston(Model):
    """An asset `s` whose variance `v` reverts at speed `kappa` to `theta`, with volatility `xi`."""

    name = "heston"

    spot: float
    variance: float
    kappa: float
    theta: float
    xi: float
    rho: float
    rate: float = 0.0
    dividend: float = 0.0
    horizon: float = 1.0

    def sde(self) -> SDE:
        """Return the model, whose step stays accurate when the variance reaches zero."""
        return self._with("r - q", {}, [])

    def _with(self, growth: str, parameters: dict[str, float], events: list[Any]) -> SDE:
        correlation, shared = _as_parameter(self.rho)
        return SDE(
            {"s": require_number("spot", self.spot, above=0), "v": self.variance},
            [f"({growth})*s", "kappa*(theta - v)"],
            ["sqrt(v)*s", "xi*sqrt(v)"],
            self.horizon,
            correlation=correlation,
            bounds={"v": (0, None)},
            parameters={
                "r": self.rate,
                "q": self.dividend,
                **_square_root(self.kappa, self.theta),
                "xi": require_number("xi", self.xi, above=0),
                **shared,
                **parameters,
            },
            events=events,
            scheme="log-square-root",
        )


def _as_parameter(correlation: Any) -> tuple[Any, dict[str, float]]:
    """Return an SDE's correlation, and the parameter `rho` if that is one number."""
    return (
        ("rho", {"rho": correlation}) if isinstance(correlation, int | float) else (correlation, {})
    )


def _square_root(kappa: float, theta: float) -> dict[str, float]:
    return {
        "kappa": require_number("kappa", kappa, at_least=0),
        "theta": require_number("theta", theta, at_least=0),
    }


@dataclass(frozen=True)
class Cir(Model):
    """A rate `r` that reverts at speed `kappa` to `theta`, with volatility `vol` times its root."""

    name = "cir"

    start: float
    kappa: float
    theta: float
    vol: float
    horizon: float = 1.0

    def sde(self) -> SDE:
        """Return Cox, Ingersoll and Ross's model."""
        parameters = {
            **_square_root(self.kappa, self.theta),
            "vol": require_number("vol", self.vol, at_least=0),
        }
        return SDE(
            {"r": self.start},
            "kappa*(theta - r)",
            "vol*sqrt(r)",
            self.horizon,
            bounds={"r": (0, None)},
            parameters=parameters,
            scheme="square-root" if self.vol else None,
        )


@dataclass(frozen=True)
class OrnsteinUhlenbeck(Model):
    """A Gaussian `x` that reverts at speed `kappa` to `theta`, with volatility `vol`."""

    name = "ornstein-uhlenbeck"

    start: float
    kappa: float
    theta: float
    vol: float
    horizon: float = 1.0

    def sde(self) -> SDE:
        """Return the model, which steps exactly."""
        parameters = {
            "kappa": self.kappa,
            "theta": self.theta,
            "vol": require_number("vol", self.vol, at_least=0),
        }
        return SDE(
            {"x": self.start},
            "kappa*(theta - x)",
            "vol",
            self.horizon,
            parameters=parameters,
            scheme="exact",
        )


@dataclass(frozen=True)
class LocalVolatility(Model):
    """An asset `s` whose `vol` is a formula in `t` and `s`, a callable ``vol(t, s)`` or a table."""

    name = "local-volatility"

    spot: float
    vol: Any
    rate: float = 0.0
    dividend: float = 0.0
    horizon: float = 1.0

    def sde(self) -> SDE:
        """Return the model."""
        vol, spot = self.vol, require_number("spot", self.spot, above=0)
        parameters: dict[str, Any] = {"r": self.rate, "q": self.dividend}
        if isinstance(vol, Interpolant):
            parameters, vol = {**parameters, "vol": vol}, "vol(t, s)"
        return SDE({"s": spot}, "(r - q)*s", scaled(vol, "s"), self.horizon, parameters=parameters)


#: The coefficients vanish at zero, so the asset stays there. Unlike a stop, this lets a contract's
#: own events go on.
_ABSORPTION = event(when="s <= 0", set={"s": 0})


@dataclass(frozen=True)
class Cev(Model):
    """An asset `s` with the diffusion `vol` times s^`beta`. For beta below 1, zero absorbs it."""

    name = "cev"

    spot: float
    vol: float
    beta: float
    rate: float = 0.0
    dividend: float = 0.0
    horizon: float = 1.0

    def sde(self) -> SDE:
        """Return Cox's model."""
        beta = require_number("beta", self.beta)
        vol = require_number("vol", self.vol, at_least=0)
        return SDE(
            {"s": require_number("spot", self.spot, above=0)},
            "(r - q)*s",
            "vol*s^beta" if beta > 0 else "where(s > 0, vol*s^beta, 0)",
            self.horizon,
            parameters={"r": self.rate, "q": self.dividend, "vol": vol, "beta": beta},
            events=[_ABSORPTION],
        )


@dataclass(frozen=True)
class Sabr(Model):
    """A forward `s` with the diffusion `alpha` times s^`beta`, where `alpha` has volatility `nu`.

    Zero absorbs the forward, unless `beta` is 0, when it may take either sign.
    """

    name = "sabr"

    forward: float
    alpha: float
    beta: float
    nu: float
    rho: float
    horizon: float = 1.0

    def sde(self) -> SDE:
        """Return the model of Hagan, Kumar, Lesniewski and Woodward."""
        beta = require_number("beta", self.beta, at_least=0)
        forward = require_number("forward", self.forward, above=0 if beta else -np.inf)
        return SDE(
            {"s": forward, "alpha": require_number("alpha", self.alpha, above=0)},
            diffusion=["alpha*s^beta", "nu*alpha"],
            horizon=self.horizon,
            correlation="rho",
            parameters={
                "beta": beta,
                "nu": require_number("nu", self.nu, at_least=0),
                "rho": self.rho,
            },
            events=[_ABSORPTION] if beta else [],
        )


@dataclass(frozen=True)
class HullWhite(Model):
    """A short rate ``x + shift(t)`` that reverts at speed `kappa`, and fits today's `discounts`.

    The table `shift` is today's forward rate, which is flat between the knots of `discounts` and
    beyond the last. The table `log_discount` is the logarithm of today's discount factor. The three
    are one curve, so a sensitivity by any of them moves the others too.

    Parameters
    ----------
    discounts : table
        The discount factor at each of some times.
    kappa, vol : float
    horizon : float, default 1
    """

    name = "hull-white"

    discounts: Any
    kappa: float
    vol: float
    horizon: float = 1.0

    def sde(self) -> SDE:
        """Return the model. The drift of `x` holds the convexity, so no table depends on `vol`."""
        (times, logs), kappa = self._curve(), require_number("kappa", self.kappa)
        span, gaps = "-expm1(-2*kappa*t)/(2*kappa)", np.diff(times)
        shift = table(times[:-1], -np.diff(logs) / gaps, "previous")
        log_discount = table(times, logs, "extended")
        sde = SDE(
            {"x": 0.0},
            f"vol^2*{span if kappa else f'where(kappa, {span}, t)'} - kappa*x",
            "vol",
            self.horizon,
            parameters={
                "kappa": kappa,
                "vol": require_number("vol", self.vol, at_least=0),
                "shift": shift,
                "log_discount": log_discount,
            },
        )

        def from_logs(later: Iterable[Any]) -> dict[str, Any]:
            # A payment at time 0 is worth itself, whatever the curve.
            entries = np.array([0.0, *later])
            return {"log_discount": entries, "shift": -np.diff(entries) / gaps}

        sources: dict[str, tuple[Interpolant, Callable[[Any], dict[str, Any]]]] = {
            "discounts": (
                self.discounts,
                lambda factors: from_logs(map(fn.log, factors[-len(gaps) :])),
            ),
            "log_discount": (log_discount, lambda entries: from_logs(entries[1:])),
            "shift": (shift, lambda rates: from_logs(-np.cumsum(rates * gaps))),
        }
        for name, (curve, derive) in sources.items():
            sde = with_source(sde, name, curve, derive)
        return sde

    def _curve(self) -> tuple[Floats, Floats]:
        """Return the times from 0, and the logarithms of their discount factors."""
        curve = self.discounts
        if not isinstance(curve, Interpolant) or len(curve.axes) != 1:
            raise InputError(f"discounts must be qm.table(times, factors), got {curve!r}.")
        (times,), factors = curve.axes, curve.values
        if times[0] < 0 or factors.min() <= 0 or (times[0] == 0 and factors[0] != 1):
            raise InputError(
                "discounts must be positive factors at times from 0 on, and 1 at time 0, got "
                f"{factors[0]:g} at {times[0]:g}, and {factors.min():g} at the least. For zero "
                "rates z, give exp(-z*t)."
            )
        if times[-1] == 0:
            raise InputError("discounts must have a time after 0, got only 0. Add a later factor.")
        return np.append(0, times[times > 0]), np.append(0, np.log(factors[times > 0]))
