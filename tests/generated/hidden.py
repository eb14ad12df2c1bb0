"""What steps and samples pass over: a narrow feature in a quiet state, or a rare large draw."""

import math

import numpy as np
from scipy import integrate, special

from . import terms
from .questions import Truth, mean_of
from .statement import Statement
from .terms import named

x, v = named("x"), named("v")


def _hazard(draw):
    """Survival under a rate that is high in a short window of a state that moves as a clock."""
    horizon, speed = draw.in_logs(1, 100), draw.in_logs(0.1, 10)
    way = horizon * speed
    start, width = draw.even(0.1 * way, 0.8 * way), draw.in_logs(2e-3 * way, 0.05 * way)
    usual, height = draw.even(0, 1 / horizon), draw.in_logs(0.1 * speed / width, 2 * speed / width)
    window = draw.one_of(
        (x > start) * (x < start + width),
        terms.maximum(1 - terms.absolute(x - start) / width, 0),
        terms.exp(-math.pi * ((x - start) / width) ** 2),
    )
    event = {"rate": usual + height * window, "set": {"alive": terms.term(0)}, "stop": True}
    statement = Statement({"x": 0, "alive": 1}, horizon, named("alive"), {"x": terms.term(speed)})
    chance = math.exp(-usual * horizon - height * width / speed)
    return statement.changed(events=(event,)), Truth(chance, math.sqrt(chance * (1 - chance)), 1e-6)


def _phase(draw):
    """The variance of a state whose noise swings with a phase, which may drift at random."""
    horizon, blur = draw.one_of(2, 4, 8, 16, 32, draw.in_logs(1, 50)), draw.one_of(0, 0.01, 0.1)
    noise = {"x": terms.cos(v)} | ({"v": terms.term(blur)} if blur else {})
    statement = Statement({"x": 0, "v": 0}, horizon, x**2, {"v": terms.term(math.tau)}, noise)
    rate = 2j * math.tau - 2 * blur**2
    variance = (horizon + (np.expm1(rate * horizon) / rate).real) / 2
    return statement, Truth(variance, math.sqrt(2) * variance)


def _apex(draw):
    """The top of a flight whose launch speed is random, or the chance that it clears a level."""
    speed, gravity = draw.in_logs(1, 30), draw.one_of(9.81, 10, 1)
    sd = draw.in_logs(1e-4 * speed, 0.03 * speed)
    launch = {"dates": [0], "draw": {"e": f"normal(0, {sd!r})"}, "set": {"v": v + named("e")}}
    horizon = draw.even(1.3 * speed / gravity, 3 * speed / gravity)
    statement = Statement(
        {"x": 0, "v": speed}, horizon, named("top"), {"x": v, "v": terms.term(-gravity)}
    ).changed(events=(launch,), path={"top": {"name": "maximum", "of": x}})
    if draw.chance(0.5):
        return statement, Truth((speed**2 + sd**2) / (2 * gravity), speed * sd / gravity)
    score = draw.even(-1.5, 1.5)
    level, chance = (speed + score * sd) ** 2 / (2 * gravity), float(special.ndtr(score))
    barrier = {"top": {"name": "barrier", "of": x, "high": level}}
    return statement.changed(path=barrier), Truth(chance, math.sqrt(chance * (1 - chance)))


def _launch(draw):
    """The time of a flight that starts on the ground, and may end long before the horizon."""
    speed, gravity, height = draw.in_logs(1, 30), draw.one_of(9.81, 10, 1), draw.one_of(0, 0.01, 1)
    time = (speed + math.sqrt(speed**2 + 2 * gravity * height)) / gravity
    statement = Statement(
        {"x": height, "v": speed, "clock": 0},
        draw.in_logs(1.5 * time, 100 * time),
        named("clock"),
        {"x": v, "v": terms.term(-gravity), "clock": terms.term(1)},
        {"clock": terms.term(0.1 * math.sqrt(time))},
    )
    return statement.changed(events=({"when": x < 0, "stop": True},)), Truth(time, 0.1 * time)


def _renewals(draw):
    """The condition of a part that wears out and is replaced, once its age has settled in law."""
    shape, life = draw.one_of(2, 3, 4), draw.in_logs(0.1, 10)
    horizon = draw.in_logs(15 * life, 60 * life)
    event = {"rate": shape / life * (x / life) ** (shape - 1), "set": {"x": terms.term(0)}}
    noise = {"v": terms.term(0.1 / math.sqrt(horizon))}
    statement = Statement(
        {"x": 0, "v": 1}, horizon, v * terms.exp(-x / life), {"x": terms.term(1)}, noise
    )
    mean = integrate.quad(lambda age: math.exp(-age - age**shape), 0, 10)[0]
    return statement.changed(events=(event,)), Truth(mean / math.gamma(1 + 1 / shape), 0.25, 1e-6)


def _waiting(draw):
    """A benefit that is paid in a window of the time since a sickness, which may start any day."""
    horizon = draw.in_logs(5, 40)
    rate, wait = (
        draw.in_logs(0.3 / horizon, 5 / horizon),
        draw.in_logs(0.01 * horizon, 0.1 * horizon),
    )
    width = draw.in_logs(0.02 * horizon, 0.1 * horizon)
    drift = {"x": v, "paid": (x >= wait) * (x < wait + width)}
    event = {"rate": rate * (1 - v), "set": {"v": terms.term(1)}}
    statement = Statement({"x": 0, "v": 0, "paid": 0}, horizon, named("paid"), drift)
    mean = width - math.exp(-rate * (horizon - wait)) * math.expm1(rate * width) / rate
    return statement.changed(events=(event,)), Truth(mean, width / 2)


def _aftermath(draw):
    """A flow that runs for a short time after each of some events, which store their time."""
    horizon = draw.in_logs(1, 40)
    width = draw.in_logs(2e-3 * horizon, 0.05 * horizon)
    if draw.chance(0.5):
        dates = [share * horizon for share in (0.1, 0.3, 0.5)]
        when, mean = {"dates": dates}, len(dates) * width
    else:
        rate = draw.in_logs(1 / horizon, 5 / horizon)
        chance = -math.expm1(-rate * width)
        when, mean = {"rate": rate}, (horizon - width) * chance + width - chance / rate
    t = named("t")
    statement = Statement(
        {"last": -horizon, "paid": 0},
        horizon,
        named("paid"),
        {"paid": (t - named("last") < width) * 1},
        {"paid": terms.term(0.1 * width / math.sqrt(horizon))},
    )
    return statement.changed(events=(when | {"set": {"last": t}},)), Truth(mean, mean)


def quiet_states(draw):
    rough = (_renewals, _waiting, _aftermath)
    kind = draw.one_of(_hazard, _phase, _apex, _launch, *rough)
    return mean_of(draw, *kind(draw), steps=50, finest=0.03 if kind in rough else 3e-3)


def outliers(draw):
    """A sum of claims, of which a rare kind is so large that it carries much of the mean."""
    count, chance = draw.in_logs(0.3, 30), draw.in_logs(1e-5, 1e-3)
    size = draw.in_logs(0.1 / chance, 1 / chance)
    when = {"rate": count} if draw.chance(0.7) else {"dates": (count := math.ceil(count))}
    event = when | {
        "draw": {"z": "exponential(1)", "b": f"bernoulli({chance!r})"},
        "set": {"x": x + named("z") + size * named("b")},
    }
    # The spread leaves out the rare claims, as a user's guess at a tolerance would.
    mean = count * (1 + size * chance)
    truth = Truth(mean, max(math.sqrt(2 * count), mean))
    return mean_of(draw, Statement({"x": 0}, 1, x, events=(event,)), truth, finest=0.03)
