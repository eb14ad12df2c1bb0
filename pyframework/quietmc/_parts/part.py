"""What every part has. Each kind's base class lives with its subject."""

from typing import ClassVar


class Part:
    """A frozen dataclass whose fields are its options. Check them in ``__post_init__``."""

    #: What users call it.
    name: ClassVar[str]
    #: Which hook takes it. Each kind's base class sets this.
    _kind: ClassVar[str]

    def keep(self, **checked: object) -> None:
        """From ``__post_init__``, replace options by their checked forms."""
        for option, value in checked.items():
            object.__setattr__(self, option, value)


class Algorithm(Part):
    """A method that serves one or more of the public calls.

    For each, it has a method named after the call that takes the problem and the `Run`:

    - ``expect(problem: Expectation, run) -> Estimate``
    - ``integrate(problem: Integral, run) -> Estimate``
    - ``approximate(problem: Integral, run) -> Surrogate``
    - ``regress(problem: Observations, run) -> Regression``
    - ``parametric(problem: Family, run) -> Reduction``
    - ``optimal_stopping(problem: Stopping, run) -> Bracket``

    To serve runs that exist already or may fail, it also has ``integrate_runs`` and
    ``approximate_runs``, which take an `Experiment`. `sensitivities` uses the algorithms of
    `expect`, and `conditional` those of `regress`. A plugin's own `Call` says which method serves
    it.
    """

    _kind = "algorithm"
    #: Whether the samples that it ends on keep their means at any values of the parameters.
    _can_be_prepared: ClassVar[bool] = False

    @property
    def _takes_simplified(self) -> bool:
        """Whether its problem may lack the states, functionals and inputs that nothing reads."""
        return False


def kind_of(part: type[Part]) -> str | None:
    """Return the kind of a part, or None if it derives from no kind's base class."""
    return getattr(part, "_kind", None)
