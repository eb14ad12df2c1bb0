"""A call, declared once for problem files, the command line and the contract tests."""

import datetime
import inspect
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from quietmc._base.errors import InputError
from quietmc._base.validate import require_choice, shown

#: The keywords of `Run`.
RUN_OPTIONS = (
    *("atol", "rtol", "budget", "max_seconds", "confidence"),
    *("rng", "workers", "executor", "progress", "checkpoint"),
)
_TOML_TYPES = (
    *(str, int, float, bool, list, dict, datetime.date, datetime.datetime, datetime.time),
    *(Any, types.NoneType, types.UnionType, typing.Union, typing.Literal),
)


@dataclass(frozen=True)
class Contract:
    """A small problem with a known answer, on which a call and its algorithms are checked.

    Parameters
    ----------
    solve : callable
        Takes the keywords `rng` and `workers`, and `algorithm` when one is being checked. It
        returns an `Estimate` of one number, or a tuple of the value and the low and high ends of
        its 95% interval. It runs on dozens of seeds, so give it a small budget. For a call that
        returns a model, fit one and return what it says at one point.
    truth : float
    is_unbiased : bool, default True
        False if the value may be biased within its interval, as the middle of a bracket is.

    Examples
    --------
    >>> mean = Contract(lambda **options: qm.integrate("x", "uniform(0, 1)", **options), 0.5)
    >>> round(mean.solve(rng=1, workers=1).value, 3)
    0.5
    """

    solve: Callable[..., Any]
    truth: float
    is_unbiased: bool = True


@dataclass(frozen=True, kw_only=True)
class Call:
    r"""A question that a problem file can ask. Return it from the hook `quietmc_calls`.

    Parameters
    ----------
    name : str
        That of its table in a problem file, and of its template in ``quietmc new``.
    function : callable
        Gets the table's keys as keywords, and returns an `Estimate` or a `Fitted` model.
    keys : mapping of str to type
        The keys of the table, such as ``{"f": str | list[str], "steps": int | None}``. One whose
        type allows None may be left out. The run options and `algorithm` need not be listed.
    template : str
        A commented problem file that runs as it stands.
    contract : Contract
    algorithms : str, optional
        The name of the method by which an `Algorithm` serves it: its own `name`, or that of
        another call whose algorithms it uses. `function` must then take `algorithm`.
    run_options : sequence of str, optional
        The keywords of `Run` that `function` takes. By default it takes them all. A file writes
        `rng` as `seed`.
    sde : str, optional
        The argument that gets the SDE of the file's ``[sde]`` table. If that argument is also one
        of `keys`, a file gives either the key or the table.
    functions : sequence of str, optional
        The keys that may name Python code, as ``"module:function"``.
    files : sequence of str, optional
        The keys of type str that may name a file to read. `function` gets a `pathlib.Path`, taken
        from the problem file's folder, and no command writes over that file.
    has_model : bool, default False
        Whether the result is a model or may hold one, for ``--save``.

    Examples
    --------
    >>> square = Call(
    ...     name="square",
    ...     function=lambda law, **options: qm.integrate("x^2", law, **options),
    ...     keys={"law": str},
    ...     template='[square]\nlaw = "normal(0, 1)"\n',
    ...     contract=Contract(lambda **options: square.function("normal(0, 1)", **options), 1.0),
    ... )
    >>> round(square.function("uniform(0, 3)", rng=1).value, 3)
    3.0
    """

    name: str
    function: Callable[..., Any]
    keys: Mapping[str, Any]
    template: str
    contract: Contract
    algorithms: str | None = None
    run_options: Sequence[str] = RUN_OPTIONS
    sde: str | None = None
    functions: Sequence[str] = ()
    files: Sequence[str] = ()
    has_model: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.isidentifier()) or self.name == "sde":
            raise InputError(
                f"A call's name must be a Python name other than 'sde', got {shown(self.name)}."
            )
        if not callable(self.function) or not isinstance(self.contract, Contract):
            raise InputError(
                f"The call {self.name!r} needs a callable and a Contract, got "
                f"{shown(self.function)} and {shown(self.contract)}."
            )
        if not isinstance(self.keys, Mapping) or not isinstance(self.template, str):
            raise InputError(
                f"The call {self.name!r} needs a dict of name to type for its keys, and text for "
                f"its template, got {shown(self.keys)} and {shown(self.template)}."
            )
        lists = {"run_options": RUN_OPTIONS, "functions": self.keys, "files": self.keys}
        for argument, known in lists.items():
            if isinstance(names := getattr(self, argument), str):
                raise InputError(f"{argument} must be a list of names, got {shown(names)}.")
            for name in names:
                require_choice(f"An entry of {argument}", name, known)
        for key, kind in self.keys.items():
            self._require_toml_type(key, kind)
        self._require_signature()

    def _require_toml_type(self, key: str, kind: Any) -> None:
        origin = typing.get_origin(kind) or kind
        if origin not in _TOML_TYPES:
            raise InputError(
                f"The key {key!r} of the call {self.name!r} must have a type that TOML can hold, "
                f"got {shown(kind)}. The name of a file is a str, and an array is a list."
            )
        for part in () if origin is typing.Literal else typing.get_args(kind):
            self._require_toml_type(key, part)

    def _require_signature(self) -> None:
        """Refuse a function that does not take all that a file can give, or needs more."""
        given = {*self.keys, *self.run_options}
        given |= {self.sde} if self.sde else set()
        given |= {"algorithm"} if self.algorithms else set()
        try:
            inspect.signature(self.function).bind(**dict.fromkeys(sorted(given)))
        except TypeError as error:
            raise InputError(
                f"The function of the call {self.name!r} must take its keys and run options, and "
                f"need nothing else: {error}. List in run_options only those that it takes."
            ) from None
