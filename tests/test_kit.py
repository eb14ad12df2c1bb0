"""The kit is by topic, documents its arguments, and still serves programs of the first release."""

import dataclasses
import enum
import importlib
import inspect
import pkgutil
import re

import numpy as np
import pytest

import quietmc as qm
from quietmc import kit, testing
from quietmc.testing import case
from support import assert_within, black_scholes, brownian

TOPICS = [
    importlib.import_module(f"{kit.__name__}.{own.name}")
    for own in pkgutil.iter_modules(kit.__path__)
    if not own.name.startswith("_")
]


def test_each_name_is_in_one_topic_and_in_the_flat_kit():
    homes = [(name, topic) for topic in TOPICS for name in topic.__all__]
    assert sorted(name for name, _ in homes) == sorted(set(kit.__all__))
    assert all(getattr(kit, name) is getattr(topic, name) for name, topic in homes)


def undocumented(function, texts):
    """The arguments that head no entry of a NumPy-style section in any of the docstrings."""
    sections = re.findall(
        r"(?:Parameters|Attributes)\n-+\n(.*?)(?=\n\n\w+\n-+\n|\Z)",
        "\n\nEnd\n-\n".join(texts),
        re.DOTALL,
    )
    heads = re.findall(r"^([\w*, ]+?)(?: :.*)?$", "\n".join(sections), re.MULTILINE)
    described = {
        name for head in heads if not head.startswith(" ") for name in re.findall(r"\w+", head)
    }
    names = inspect.signature(function).parameters
    return [name for name in names if name not in {*described, "self"} and not name.startswith("_")]


def own_text(item):
    return inspect.cleandoc(item.__doc__ or "")


def gaps(item):
    if inspect.isfunction(item):
        yield from undocumented(item, [own_text(item)])
    elif inspect.isclass(item) and not issubclass(item, Exception | enum.Enum):
        yield from undocumented(item, [own_text(base) for base in item.__mro__])
        for name, member in vars(item).items():
            is_public = name == "__call__" or not name.startswith("_")
            is_field = name in vars(item).get("__annotations__", ())
            method = getattr(item, name) if is_public and inspect.isroutine(member) else None
            if callable(method) and not is_field:
                bases = [base for base in item.__mro__ if name in vars(base)]
                texts = [own_text(getattr(base, name)) for base in bases]
                yield from (f"{name}({own})" for own in undocumented(method, texts))


@pytest.mark.parametrize("module", [kit, kit.fn, testing], ids=lambda module: module.__name__)
def test_every_function_class_and_method_documents_its_arguments(module):
    names = getattr(module, "__all__", [name for name in vars(module) if not name.startswith("_")])
    items = {name: getattr(module, name) for name in names}
    ours = {
        name: own
        for name, own in items.items()
        if getattr(own, "__module__", "").startswith("quietmc")
    }
    assert {name: missing for name, own in ours.items() if (missing := list(gaps(own)))} == {}


def test_an_argument_that_is_only_mentioned_is_not_documented():
    def f(a, b, c):
        """Add `c`.

        Parameters
        ----------
        a, b : int
            c
        """

    assert list(gaps(f)) == ["c"]


def algorithm(solve):
    return type("Theirs", (kit.Algorithm,), {"name": "theirs", "expect": staticmethod(solve)})()


def test_rivals_are_raced_as_the_default_races_its_own():
    def solve(problem, run):
        process = problem.process()
        rivals = [kit.Method(process, sobol=True)]
        ladder = kit.Ladder(problem, run, method=kit.Method(process), rivals=rivals)
        result = ladder.estimate()
        assert ladder.method is rivals[0]
        return result

    result = case("call").solve(algorithm=algorithm(solve), atol=0.01, rng=1)
    assert "Sobol points" in result.details["why"]
    assert_within(result, case("call").reference, slack=result.bias)


@pytest.mark.parametrize("is_mixin", [False, True])
def test_a_subclass_may_override_a_method_by_its_released_name(is_mixin):
    asked = []

    class Counting(object if is_mixin else kit.Method):
        def rung(self, run, steps, halvings, *, relative):
            asked.append(halvings)
            return super().rung(run, steps, halvings, relative=relative)

    def solve(problem, run):
        return kit.Ladder(
            problem, run, type("Theirs", (Counting, kit.Method), {})(problem.process())
        ).estimate()

    case("asian").solve(algorithm=algorithm(solve), budget=4096, rng=1)
    assert asked[:4] == [0, 1, 2, 3]


def test_a_plugin_may_still_set_the_budget_and_count_outputs_by_place():
    def solve(problem, run):
        run.budget, chain = 1000, problem.chain("euler", 4)
        program = chain.program([chain.payoffs[0] / 2, chain.payoffs[0]])
        return kit.average(kit.Independent(run, program, 1))

    result = qm.expect(brownian(), "x", algorithm=algorithm(solve), rng=1)
    assert (result.evaluations, result.variance_reduction) == (1000, pytest.approx(4))


def test_a_process_takes_bare_draws_and_peaks():
    process, u = kit.Process.of(black_scholes(), qm.scheme("euler")), kit.draw("uniform")
    changed = dataclasses.replace(process, extras=(u,), peaks={u: process.noise[0]})
    assert (changed.noise, changed.extras, changed.peaks) == (
        process.noise,
        (u,),
        {u: process.noise[0]},
    )
    assert dataclasses.replace(changed, order=2).peaks == changed.peaks
    assert dataclasses.replace(changed, peaks={}).peaks == {}


def test_weights_take_their_released_keyword():
    weights = kit.Rule(kit.Samples(1), np.ones((1, 1)), 0, np.empty(0), sway=np.ones(1), freedom=1)
    assert dataclasses.replace(weights, sway=np.zeros(1)).residual_weights == 0
    assert weights.sway == 1


@pytest.mark.parametrize(
    "options", [{"budget": 400}, {"budget": 10**5, "steps": 4}, {"atol": 0.01}]
)
def test_the_gain_is_measured_against_a_processs_plain_payoffs(options):
    def solve(problem, run):
        path = problem.process()
        halved = dataclasses.replace(path, payoffs=(path.payoffs[0] / 2,), plain=path.payoffs)
        return kit.MultilevelEstimator(
            problem, run, kit.LevelSampler(halved, coupled=True)
        ).estimate()

    result = qm.expect(brownian(), "x", algorithm=algorithm(solve), rng=1, **options)
    # With levels, the paths that only measure the bias count against the gain.
    assert 2 < result.variance_reduction <= 4 + 1e-9
