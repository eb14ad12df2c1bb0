"""The public surface as lines of text. Run this file at a release to record it.

A line is a promise, such as that a name exists or that an argument has a place. A line that
starts with "needs" is a demand on callers or subclasses, such as an argument with no default.
"""

import contextlib
import dataclasses
import inspect
import re

import click

import quietmc as qm
from quietmc import kit, testing
from quietmc._cli import main
from quietmc._files.schema import is_required, keys_of
from quietmc._graph.reading.vocabulary import CONSTANTS, ELEMENTWISE, REDUCTIONS
from quietmc._parts import hooks
from quietmc._parts.registry import registry

KIND = inspect.Parameter
RUN_OPTIONS = "atol rtol budget max_seconds confidence rng workers executor progress checkpoint"


def _is_ours(item):
    return getattr(item, "__module__", "").startswith("quietmc")


def _is_literal(value):
    return value is None or isinstance(value, int | float | str) or value == ()


def _arguments(label, function):
    # An argument that was renamed is listed by the name that it was released under.
    released = {new: old for old, new in getattr(function, "_formerly", {}).items()}
    for place, (name, own) in enumerate(inspect.signature(function).parameters.items()):
        if name in released:
            yield f"{label}({name}) by name"
            name = released[name]
        if own.kind in (KIND.VAR_POSITIONAL, KIND.VAR_KEYWORD):
            yield f"{label}({'*' if own.kind is KIND.VAR_POSITIONAL else '**'})"
            continue
        if name == "self":
            continue
        if own.kind is not KIND.KEYWORD_ONLY:
            yield f"{label}({name}) in place {place}"
        if own.kind is not KIND.POSITIONAL_ONLY:
            yield f"{label}({name}) by name"
        if own.default is own.empty:
            yield f"needs {label} {name}"
        else:
            yield f"{label}({name}) optional"
            if _is_literal(own.default):
                yield f"{label}({name}) = {own.default!r}"


def _attributes(kind):
    """The public names of a class, with those that only its instances have."""
    for base in filter(_is_ours, kind.__mro__):
        yield from vars(base)
        yield from vars(base).get("__annotations__", ())
        init = vars(base).get("__init__")
        if inspect.isfunction(init) and inspect.unwrap(init).__code__.co_filename.endswith(".py"):
            source = inspect.getsource(init)
            targets = re.findall(r"^\s*([\w.,() ]+?)(?::[^=\n]+)? = ", source, re.MULTILINE)
            yield from re.findall(r"self\.(\w+)", " ".join(targets))


def _members(label, kind):
    yield label
    for name in set(_attributes(kind)):
        if not name.startswith("_") or name in ("__call__", "__add__", "__getitem__", "__float__"):
            yield f"{label}.{name}"
            member = getattr(kind, name, None)
            if inspect.isroutine(member) and callable(member) and _is_ours(member):
                yield from _arguments(f"{label}.{name}", member)
    for name in getattr(kind, "__abstractmethods__", ()):
        yield f"needs {label} the method {name}"


def _names(prefix, module, names):
    for name in names:
        label, item = f"{prefix}.{name}", getattr(module, name)
        yield label
        if inspect.isclass(item) and _is_ours(item):
            yield from _members(label, item)
        is_error = inspect.isclass(item) and issubclass(item, Exception)
        if (inspect.isclass(item) or inspect.isfunction(item)) and _is_ours(item) and not is_error:
            yield from _arguments(label, item)


def _returned():
    """Objects that public calls hand out, though their classes have no public name."""
    sde = qm.SDE({"x": 0.0}, 0, 1, horizon=1.0)
    method = kit.Method(kit.Process.of(sde, qm.scheme("euler"), kit.dynamics_of(sde).state))
    families = []

    @dataclasses.dataclass(frozen=True)
    class Spy(kit.Algorithm):
        name = "spy"

        def parametric(self, family, run):
            families.append(family)
            raise StopIteration

    with contextlib.suppress(StopIteration):
        qm.parametric("k*x", "normal(0, 1)", {"k": (0, 1)}, algorithm=Spy())
    return {
        "<policy>": qm.optimal_stopping(sde, "abs(x)", dates=2, steps=2, budget=512, rng=1).policy,
        "<sobol_indices>": qm.approximate("x", "uniform(0, 1)", budget=64, rng=1).sobol_indices(),
        "<algorithm>": qm.algorithm("plain"),
        "<blackbox>": qm.blackbox(abs),
        "<iid>": qm.iid("normal(0, 1)", 2),
        "<rung>": method.rung(kit.Run(rng=1), 2, 0, relative=False),
        "<box>": families[0].box,
        "<sampler>": families[0].sampler,
    }


def _commands(label, command):
    yield label
    for place, own in enumerate(command.params):
        if isinstance(own, click.Option):
            yield from (f"{label} {flag}" for flag in [*own.opts, *own.secondary_opts])
        else:
            yield f"{label} argument {place}"
        if own.required:
            yield f"needs {label} {own.opts[-1]}"
    if isinstance(command, click.Group):
        for name in command.list_commands(context := click.Context(command)):
            yield from _commands(f"{label}:{name}", command.get_command(context, name))


def _lines():
    yield from _names("qm", qm, qm.__all__)
    yield from _names("kit", kit, kit.__all__)
    yield from _names("testing", testing, testing.__all__)
    own = [name for name, item in vars(kit.fn).items() if not name.startswith("_")]
    helpers = {"functools", "math", "Callable", "Iterable", "Any"}
    yield from _names("kit.fn", kit.fn, set(own) - helpers)
    for label, item in _returned().items():
        yield from _members(label, type(item))
    for name in RUN_OPTIONS.split():
        kit.Run(**{name: None})
        yield f"run option {name}"
    yield from (f"hook {name}" for name in vars(hooks) if name.startswith("quietmc_"))
    yield from (f"formula {name}" for name in [*CONSTANTS, *ELEMENTWISE, *REDUCTIONS])
    yield from (f"case {case.name}" for case in testing.cases())
    for entry in registry().entries:
        label = ":".join(filter(None, [entry.kind, entry.call, entry.part.name]))
        yield label
        # Only a law's text takes options by place.
        options = _arguments(label, entry.part)
        yield from (
            line for line in options if entry.kind == "distribution" or "in place" not in line
        )
    for name, call in {"sde": None, **{own.name: own for own in registry().calls}}.items():
        yield f"[{name}]"
        for key, kind in keys_of(call).items():
            yield f"[{name}] {key}"
            if is_required(kind):
                yield f"needs [{name}] {key}"
    yield from _commands("quietmc", main)


def surface():
    return sorted(set(_lines()))


def breaks(recorded, today):
    """The promises that are gone, and the new demands of what was already there."""
    recorded, today = set(recorded), set(today)
    gone = {line for line in recorded - today if not line.startswith("needs ")}
    demands = {line for line in today - recorded if line.startswith("needs ")}
    return sorted(gone | {line for line in demands if line.split()[1] in recorded})


if __name__ == "__main__":
    print(*surface(), sep="\n")
