import random

import numpy as np
import pytest
from hypothesis import settings

import quietmc as qm

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded(monkeypatch):
    """Make the seeds that calls choose for themselves, as in the manual, the same every time."""
    monkeypatch.setattr("secrets.randbits", random.Random(0).getrandbits)


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(np=np, qm=qm)
