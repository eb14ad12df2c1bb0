"""An integral's inputs as a recursion of one step, whose parameters are those of their laws."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from quietmc._base.errors import InputError, suggest
from quietmc._diffusion.model.events import event
from quietmc._diffusion.model.sde import SDE
from quietmc._laws.intake import as_distribution
from quietmc._laws.vectors import Vector
from quietmc._parts.registry import registry


def as_recursion(
    inputs: Mapping[str, Any], wanted: list[str], argument: str = "wrt"
) -> tuple[SDE, dict[str, str]]:
    """Return the SDE that draws the inputs, and its parameter for each name such as "x.mean"."""
    named = {entry.part for entry in registry().entries if entry.kind == "distribution"}
    for name, law in inputs.items():
        if isinstance(law, Vector):
            raise InputError(
                f"Here each input needs a law of its own, and {name} is a vector. Name its entries "
                "apart, and state any dependence in the function."
            )
    laws: dict[str, Any] = {name: as_distribution(law) for name, law in inputs.items()}
    known = {
        f"{name}.{option.name}": getattr(law, option.name)
        for name, law in laws.items()
        if type(law) in named
        for option in dataclasses.fields(law)
        if isinstance(getattr(law, option.name), float)
    }
    for label in wanted:
        if label not in known:
            raise InputError(
                f"{argument} must name a parameter of a named law, as in 'x.mean', got {label!r}. "
                f"{suggest(label, known)}"
            )
    parameters = {label: label.replace(".", "_") for label in known}
    varied = {label.partition(".")[0] for label in wanted}
    for name in varied:
        options = [label.partition(".")[2] for label in known if label.startswith(f"{name}.")]
        if len(options) < sum(not field.kw_only for field in dataclasses.fields(laws[name])):
            raise InputError(f"The parameters of a {laws[name].name} law cannot vary.")
        laws[name] = f"{laws[name].name}({', '.join(f'{name}_{option}' for option in options)})"
    drawing = event(
        dates=1,
        draw={f"{name}_drawn": law for name, law in laws.items()},
        set={name: f"{name}_drawn" for name in laws},
    )
    numbers = {parameters[key]: x for key, x in known.items() if key.partition(".")[0] in varied}
    return SDE(
        dict.fromkeys(laws, 0.0), horizon=1, parameters=numbers, events=[drawing]
    ), parameters
