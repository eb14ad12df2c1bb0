"""From the techniques' offers to the simulations that a run starts on and races."""

import copy
import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self, TypeVar, cast

from quietmc._base.errors import InputError, PluginError
from quietmc._base.validate import shown
from quietmc._estimation.pilot import Pilot
from quietmc._estimation.simulation import Simulation
from quietmc._estimation.technique import Declined, Offer, Phase, Prepared, Technique
from quietmc._parts.build import Named, resolve
from quietmc._parts.part import Algorithm
from quietmc._parts.registry import registry
from quietmc._sampling.account import Applied

TOO_SHORT = "the run was too short to repay building it"


class Plan(NamedTuple):
    """The simulation to start on, those to try if the run is long, and what was declined."""

    lead: Simulation
    rivals: list[Simulation]
    reasons: list[str]
    #: Every offer that was taken, in order.
    offered: list[Simulation]


@dataclass(frozen=True)
class Planner(Algorithm):
    """An algorithm that uses techniques.

    Parameters
    ----------
    techniques : list of Technique, optional
        Further ones, beside those that are installed.
    """

    _can_be_prepared = True

    techniques: Sequence[Technique | Named] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.techniques, list | tuple):
            raise InputError(f"techniques must be a list, got {shown(self.techniques)}.")
        self.keep(techniques=tuple(map(as_technique, self.techniques)))

    @property
    def _takes_simplified(self) -> bool:
        return True

    def _allows(self, phase: Phase) -> bool:
        """Say whether its options leave a phase in."""
        return True

    def _offered(self) -> list[Technique]:
        """Return the techniques that its options could leave out."""
        return [*installed_techniques(), *cast("Sequence[Technique]", self.techniques)]

    @functools.cached_property
    def _chosen(self) -> list[Technique]:
        """Those that it uses, by phase. One that was given replaces one of the same name."""
        by_name = {technique.name: technique for technique in self._offered()}
        kept = [technique for technique in by_name.values() if self._allows(technique.phase)]
        return sorted(kept, key=lambda technique: technique.phase)

    def _using(self, techniques: Iterable[Technique]) -> Self:
        """Return it with just these techniques, for a part of a call."""
        part = copy.copy(self)
        part.keep(_chosen=list(techniques))
        return part


_Algorithm = TypeVar("_Algorithm", bound=Algorithm)


def as_technique(choice: object) -> Technique:
    """Return the technique that a user chose, by its name or as itself."""
    if not isinstance(choice, Technique | str | Mapping):
        raise InputError(
            f"A technique must be a name, or an instance such as Mine(), got {shown(choice)}."
        )
    technique: Technique = resolve("technique", choice)
    if not isinstance(getattr(technique, "phase", None), Phase):
        raise PluginError(f"The technique {technique.name!r} needs a phase, which is a Phase.")
    return technique


def installed_techniques(*phases: Phase) -> list[Technique]:
    """Return those of some phases, or all, with their default options."""
    names = [claim.part.name for claim in registry().entries if claim.kind == "technique"]
    everything = list(map(as_technique, names))
    return [technique for technique in everything if not phases or technique.phase in phases]


def techniques_of(algorithm: Algorithm, *phases: Phase) -> list[Technique]:
    """Return those of some phases that an algorithm uses."""
    chosen = algorithm._chosen if isinstance(algorithm, Planner) else []
    return [technique for technique in chosen if technique.phase in phases]


def without(algorithm: _Algorithm, *phases: Phase, first: Offer | None = None) -> _Algorithm:
    """Return an algorithm that leaves some phases out, and is given any `first` offer."""
    if not isinstance(algorithm, Planner):
        return algorithm
    kept = [technique for technique in algorithm._chosen if technique.phase not in phases]
    return algorithm._using([Prepared(first), *kept] if first else kept)


def planned(simulation: Simulation, techniques: Sequence[Technique], pilot: Pilot) -> Plan:
    """Show each technique the leading simulation so far, and take its offers as they say."""
    lead, rivals, reasons = simulation, list[Simulation](), list[str]()
    offered = list[Simulation]()
    for technique in techniques:
        for answer in _answers(technique, lead, pilot):
            if isinstance(answer, Declined):
                reasons.append(f"{technique.name}: {answer.reason}")
                continue
            # A rival is built only when a race tries it.
            if answer.pays != "maybe" and not pilot._buys(
                answer.simulation._building_work - lead._building_work
            ):
                reasons.append(f"{technique.name}: {TOO_SHORT}")
                continue
            offered.append(answer.simulation)
            if answer.pays == "maybe":
                rivals.append(answer.simulation)
            else:
                rivals = [lead, *rivals] if answer.pays == "likely" else rivals
                lead = answer.simulation
        if lead._groups:
            break
        if is_reweighted(lead):
            # A rival that never meets the rare outcome shows no error, and so would seem to win.
            rivals = [rival for rival in rivals if is_reweighted(rival)]
        if technique.phase is Phase.ORDER_NOISE:
            offers = [first_offer(rival, [technique], pilot) for rival in rivals]
            rivals = [
                new.simulation if new else old for new, old in zip(offers, rivals, strict=True)
            ]
    return Plan(lead, rivals, reasons, offered)


def first_offer(
    simulation: Simulation, techniques: Iterable[Technique], pilot: Pilot
) -> Offer | None:
    """Return the first that any of some techniques makes."""
    for technique in techniques:
        for answer in _answers(technique, simulation, pilot):
            if isinstance(answer, Offer):
                return answer
    return None


def is_reweighted(simulation: Simulation) -> bool:
    """Say whether its draws come from another law than the stated one."""
    return any(applied.phase == Phase.REWEIGHT for applied in simulation._applied)


def _answers(
    technique: Technique, simulation: Simulation, pilot: Pilot
) -> Iterator[Offer | Declined]:
    """Yield a technique's answers, with each offered simulation marked as its work."""
    answers, count = technique.offers(simulation, pilot), len(simulation.outputs)
    for answer in answers if isinstance(answers, Iterable) else [None]:
        if isinstance(answer, Declined):
            yield answer
            continue
        if not isinstance(answer, Offer):
            raise PluginError(
                f"The technique {technique.name!r} must yield each Offer or Declined, and not "
                f"return it or anything else, got {shown(answer or answers)}."
            )
        if len(answer.simulation.outputs) != count:
            raise PluginError(
                f"The technique {technique.name!r} must yield an offer with {count} output(s), as "
                f"it was shown, got {len(answer.simulation.outputs)}."
            )
        marked = answer.simulation._after(
            Applied(technique.name, answer.words, answer.sentence, technique.phase)
        )
        marked = dataclasses.replace(marked, _original=simulation._stated)
        yield Offer(marked, "", answer.pays)


def details_of(simulation: Simulation) -> dict[str, str]:
    """Return what each technique that made it calls its work, by the technique's name."""
    return {applied.name: applied.words for applied in simulation._applied if applied.words}
