"""Builds parts from their names and options."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeAlias, cast

from quietmc._diffusion.functionals import Functional
from quietmc._diffusion.sde import SDE
from quietmc._errors import InputError, suggest
from quietmc._laws.distribution import Distribution
from quietmc._parts.case import Case
from quietmc._parts.hooks import KINDS
from quietmc._parts.kinds import Algorithm, Basis, Part, Scheme
from quietmc._parts.registry import registry
from quietmc._regression.controls import Controls
from quietmc._validate import require_choice, shown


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
    if isinstance(choice, KINDS[kind][1]):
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


def basis(name: str, /, **options: Any) -> Basis:
    """Build a basis.

    Parameters
    ----------
    name : str
        One that ``quietmc plugins`` lists.
    **options
        The basis's options. A `degree` is the total degree unless the basis says otherwise.

    Examples
    --------
    >>> qm.basis("polynomial", degree=5)
    Polynomial(degree=5, indices='total-degree')
    """
    return as_basis({**options, "name": name})


def scheme(name: str, /, **options: Any) -> Scheme:
    """Build a time-stepping scheme.

    Parameters
    ----------
    name : str
        One that ``quietmc plugins`` lists.
    **options
        The scheme's options.

    Examples
    --------
    >>> qm.scheme("weak-taylor2").order
    2
    """
    return as_scheme({**options, "name": name})


def distribution(name: str, /, **options: Any) -> Distribution:
    """Build the law of an input.

    Parameters
    ----------
    name : str
        One that ``quietmc plugins`` lists.
    **options
        The law's parameters.

    Examples
    --------
    >>> qm.distribution("beta", a=2, b=5)
    Beta(a=2.0, b=5.0)
    """
    return cast("Distribution", resolve("distribution", {**options, "name": name}))


def controls(name: str, /, **options: Any) -> Controls:
    """Build a family of controls for `regress`. Call it on the scenarios to get their values.

    Parameters
    ----------
    name : str
        One that ``quietmc plugins`` lists.
    **options
        The family's options.

    Examples
    --------
    >>> qm.controls("brownian-hats", count=5, start=1, end=2)([0.1, 0.2], [0.5, -1.0]).shape
    (2, 5)
    """
    return cast("Controls", resolve("controls", {**options, "name": name}))


def functional(name: str, /, **options: Any) -> Functional:
    """Build a functional of the path, for the `path` of `expect`.

    Parameters
    ----------
    name : str
        One that ``quietmc plugins`` lists.
    **options
        What it is `of`, and its other options.

    Examples
    --------
    >>> qm.functional("barrier", of="s", low=85)
    Barrier(of='s', low=85.0, high=None, dates=None)
    """
    return cast("Functional", resolve("functional", {**options, "name": name}))


def model(name: str, /, **options: Any) -> SDE:
    """Build a ready diffusion.

    Parameters
    ----------
    name : str
        One that ``quietmc plugins`` lists.
    **options
        The model's parameters.

    Examples
    --------
    >>> qm.model("black-scholes", spot=[100, 90], vol=0.2, correlation=0.5)
    <SDE of s1, s2 with 2 Brownian motions, to time 1>
    """
    part = resolve("model", {**options, "name": name})
    sde: SDE = part.sde()
    # A later version may write the model's formulas otherwise.
    sde._statement = part
    return sde


def as_basis(choice: Basis | Named) -> Basis:
    """Return the basis that an option names.

    Examples
    --------
    >>> as_basis({"name": "polynomial", "degree": 2})
    Polynomial(degree=2, indices='total-degree')
    """
    return cast("Basis", resolve("basis", choice))


def as_scheme(choice: Scheme | Named) -> Scheme:
    """Return the scheme that an option names.

    Examples
    --------
    >>> as_scheme("euler")
    Euler()
    """
    return cast("Scheme", resolve("scheme", choice))


def best_scheme(sde: SDE) -> Scheme:
    """Return the SDE's own scheme, or else the installed one that suits it best.

    Examples
    --------
    >>> best_scheme(qm.SDE({"x": 0.0}, drift="sin(x)", diffusion="1", horizon=1.0))
    Taylor2()
    """
    if sde.scheme is not None:
        return as_scheme(sde.scheme)
    parts: list[Any] = [entry.part for entry in registry().entries if entry.kind == "scheme"]
    willing: list[Scheme] = [part() for part in parts if part.suitability is not Scheme.suitability]
    return max(willing, key=lambda candidate: candidate.suitability(sde._dynamics))


def cases() -> list[Case]:
    """Return every problem of the catalogue, those of other plugins too.

    Examples
    --------
    >>> "heston-call" in [problem.name for problem in cases()]
    True
    """
    return list(registry().cases)


def case(name: str) -> Case:
    """Return a problem of the catalogue.

    Examples
    --------
    >>> case("heston-call").reference
    14.103987768
    """
    known = {problem.name: problem for problem in cases()}
    return known[require_choice("The name of a problem", name, known)]


AlgorithmChoice: TypeAlias = Algorithm | Choice | Named
