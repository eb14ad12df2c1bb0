"""What every public call does with the mistakes that Python would report in its own words."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import ParamSpec, TypeVar

from quietmc._base.errors import Error, InputError, suggest

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class UnknownOptionError(InputError, TypeError):
    """A call was given a keyword that it does not take."""


class OutOfMemoryError(InputError, MemoryError):
    """The system has no room for what a call was asked for."""


def require_known(given: Iterable[str], known: Collection[str], place: str = "") -> None:
    """Refuse the first of some keywords that is not known. `place` ends the first sentence."""
    for name in given:
        if name not in known:
            near = suggest("rng" if name == "seed" and "rng" in known else name, known)
            raise UnknownOptionError(f"There is no option {name!r}{place}. {near}")


def with_our_errors(call: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Return a call that names the way out of an unknown keyword, or of a lack of memory."""
    name = call.__qualname__.removesuffix(".__init__")
    parameters = inspect.signature(call).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    known = parameters.keys() - {"self"}

    @functools.wraps(call)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        if not takes_any:
            require_known(keywords, known, f" in {name}, so leave it out")
        try:
            return call(*arguments, **keywords)
        except MemoryError as error:
            if isinstance(error, Error):
                raise
            detail = f" ({error})" if str(error) else ""
            raise OutOfMemoryError(
                f"There is not enough memory for {name}{detail}. Ask for fewer paths, steps or "
                "rows at a time."
            ) from error

    return checked
