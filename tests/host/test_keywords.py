"""A keyword that a public call does not take gets our own error."""

import inspect
import pickle

import pytest

import quietmc as qm
from support import brownian


def takes_only_named_keywords(name):
    call = getattr(qm, name)
    is_call = inspect.isfunction(call) or call is qm.SDE
    return is_call and not inspect.getfullargspec(inspect.unwrap(call)).varkw


@pytest.mark.parametrize("name", list(filter(takes_only_named_keywords, qm.__all__)))
def test_each_call_names_an_unknown_keyword(name):
    with pytest.raises(qm.InputError, match=f"no option 'colour' in {name}, so leave it out"):
        getattr(qm, name)(colour=1)


def test_the_error_offers_what_the_call_takes_and_is_still_a_type_error():
    with pytest.raises(TypeError, match=r"no option 'max_hours' in simulate.* steps"):
        qm.simulate(brownian(), 1, 1, max_hours=1)
    with pytest.raises(TypeError, match=r"no option 'max_hours'.* budget"):
        qm.conditional(brownian(), "x", 0.5, max_hours=1)
    with pytest.raises(qm.InputError, match="Did you mean 'rng'"):
        qm.simulate(brownian(), 1, 1, seed=1)


def test_a_call_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(qm.regress)) is qm.regress
