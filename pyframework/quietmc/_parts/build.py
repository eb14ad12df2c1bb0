"""Builds parts from their names and options."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar, cast

from quietmc._base.errors import InputError, PluginError, suggest
from quietmc._base.validate import shown
from quietmc._parts.part import Algorithm, Part, kind_of
from quietmc._parts.registry import registry

_Result = TypeVar("_Result")


@dataclasses.dataclass(frozen=True)
class Choice:
    """An algorithm's name and options, until a call says which algorithm of that name."""

    name: str
    options: Mapping[str, Any]


#: A part as a problem file gives it: a name, or a table of ``name`` and the options.
Named: TypeAlias = str | Mapping[str, Any]


def _instantiate(kind: str, part: type[Part], options: Mapping[str, Any]) -> Part:
    fields = {field.name: field for field in dataclasses.fields(cast("Any", part)) if field.init}
    for option in options.keys() - fields.keys():
        raise InputError(
            f"The {kind} {part.name!r} has no option {option!r}. {suggest(option, fields)}"
        )
    for name, field in fields.items():
        if name not in options and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"The {kind} {part.name!r} needs the option {name!r}.")
    return part(**options)


def resolve(kind: str, choice: object, call: str | None = None) -> Any:
    """Return the part that a user chose, whichever way they named it."""
    if isinstance(choice, Part) and kind_of(type(choice)) == kind:
        if call and not hasattr(choice, call):
            raise InputError(f"The {kind} {choice.name!r} does not serve {call}.")
        return choice
    if isinstance(choice, Choice) and kind == "algorithm":
        name, options = choice.name, choice.options
    elif isinstance(choice, str):
        name, options = choice, {}
    elif isinstance(choice, Mapping) and isinstance(choice.get("name"), str):
        name, options = choice["name"], {key: choice[key] for key in choice if key != "name"}
    else:
        raise InputError(f"{kind} must be a name or qm.{kind}(name, ...), got {shown(choice)}.")
    return _instantiate(kind, registry().find(kind, name, call), options)


def algorithm(name: str, /, **options: Any) -> Choice:
    """Choose an algorithm and its options.

    Several calls may each have an algorithm of one name. The call that receives the choice
    settles which is meant.

    Parameters
    ----------
    name : str
        One that ``quietmc plugins`` lists.
    **options
        The algorithm's options.

    Returns
    -------
    object
        To be passed as `algorithm`.

    Examples
    --------
    >>> qm.algorithm("towering", training_paths=4096).options
    {'training_paths': 4096}
    """
    refusals = []
    for entry in registry().named("algorithm", str(name)):
        try:
            _instantiate("algorithm", entry.part, options)
        except InputError as refusal:
            refusals.append(refusal)
        else:
            return Choice(name, options)
    raise refusals[0]


AlgorithmChoice: TypeAlias = Algorithm | Choice | Named


def as_algorithm(choice: AlgorithmChoice, call: str) -> Any:
    """Return the algorithm that a user chose for a call.

    Parameters
    ----------
    choice : str, dict, `quietmc.algorithm` or Algorithm
    call : str
        The name of the method that it must have, as in `Call.algorithms`.

    Examples
    --------
    >>> as_algorithm({"name": "mlmc", "sobol": True}, "expect")
    Multilevel(sobol=True)
    """
    return resolve("algorithm", choice, call)


def solved(
    method: Algorithm, call: str, kind: type[_Result], problem: object, run: object
) -> _Result:
    """Return what an algorithm makes of a problem, or raise `PluginError` if it is no result."""
    result = getattr(method, call)(problem, run)
    if not isinstance(result, kind):
        raise PluginError(
            f"The algorithm {method.name!r} must return a result of the class {kind.__name__} "
            f"from {call}, got {shown(result)}."
        )
    return result
