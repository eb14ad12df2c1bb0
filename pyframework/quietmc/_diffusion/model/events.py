"""`event`: what happens to a path besides drift and diffusion, as the user wrote it."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from quietmc._base.errors import InputError, suggest
from quietmc._base.types import Function
from quietmc._base.validate import shown, snapshot

_TRIGGERS = ("dates", "rate", "when")


@dataclass(frozen=True, eq=False, repr=False)
class Event:
    """What `event` returns. The SDE that takes it checks its parts."""

    dates: Any = None
    rate: Any = None
    when: Any = None
    data: Any = None
    draw: Any = None
    set: Any = None
    stop: Any = False
    reflect: Any = False

    def __repr__(self) -> str:
        return (
            f"event({', '.join(f'{key}={shown(value)}' for key, value in self._statement.items())})"
        )

    @property
    def _statement(self) -> dict[str, Any]:
        return {
            key: value
            for key, value in vars(self).items()
            if value is not None and value is not False
        }


def event(
    *,
    dates: int | Sequence[float] | None = None,
    rate: Function | None = None,
    when: Function | None = None,
    data: Mapping[str, ArrayLike] | None = None,
    draw: Mapping[str, Any] | None = None,
    set: Mapping[str, Function] | None = None,
    stop: Function | bool = False,
    reflect: bool = False,
) -> Event:
    """Describe a dividend, a jump, a coupon or a wall, for the `events` of an `SDE`.

    It has one trigger: `dates`, `rate` or `when`. Each function is a formula in `t`, the states and
    the parameters, or a callable ``f(t, *state)``. Those of `set` and `stop` may also name the
    `data` and the draws. Events at one time run in the order listed, before any payoff or exercise.

    Parameters
    ----------
    dates : int or list of float, optional
        A count of equally spaced dates that end at the horizon, or their rising times.
    rate : float or function, optional
        The intensity of a Poisson process.
    when : function, optional
        One comparison, which is watched continuously. The event fires each time that it becomes
        true, whether by diffusion or by a jump, and at time 0 if it is true then.
    data : mapping of str to list, or data frame, optional
        Named numbers, with one for each of the `dates`.
    draw : mapping of str to law, optional
        Named random numbers, drawn anew each time. Laws are written as for `integrate`, and may
        use the SDE's parameters.
    set : mapping of str to function, optional
        The new value of some states. All the functions read the state from before the event.
    stop : function or bool, default False
        A condition on the state after `set`. Where it holds, every state is frozen for good.
    reflect : bool, default False
        Whether a `when` is a reflecting wall. The comparison then says where paths may not go.

    Returns
    -------
    object
        For the `events` of `SDE`, or for `SDE.with_events`.

    Examples
    --------
    >>> claims = qm.event(rate=2, draw={"size": "exponential(0.5)"}, set={"paid": "paid + size"})
    >>> insurer = qm.SDE({"paid": 0}, horizon=3, events=[claims])
    >>> round(qm.expect(insurer, "paid", atol=0.01, rng=1).value, 1)
    12.0
    """
    parts = snapshot([dates, rate, when, data, draw, set, stop, reflect])
    return _with_one_trigger(Event(*parts), "An event")


def require_events(events: object, first: int = 0) -> tuple[Event, ...]:
    """Return a list of events, each from `event` or a mapping of its keywords.

    `first` is the position that messages give the first of them.
    """
    if events is None:
        return ()
    if not isinstance(events, list | tuple):
        raise InputError(f"events must be a list, as in [qm.event(...)], got {shown(events)}.")
    return tuple(_as_event(event, f"events[{place}]") for place, event in enumerate(events, first))


def _as_event(given: object, name: str) -> Event:
    if isinstance(given, Event):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must come from qm.event, got {shown(given)}.")
    keys = [field.name for field in dataclasses.fields(Event)]
    for key in given:
        if key not in keys:
            raise InputError(f"{name} has the unknown key {key!r}. {suggest(str(key), keys)}")
    return _with_one_trigger(Event(**given), name)


def _with_one_trigger(given: Event, name: str) -> Event:
    triggers = [key for key in _TRIGGERS if getattr(given, key) is not None]
    if len(triggers) != 1:
        raise InputError(
            f"{name} needs exactly one of dates, rate and when, got "
            f"{' and '.join(triggers) or 'none'}. To act on a condition at some dates, put the "
            "condition in set or stop."
        )
    return given
