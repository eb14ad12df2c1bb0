"""The released ways to ask for one technique by itself."""

from typing import cast

from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.simulation import PathSimulation
from quietmc._diffusion.stepping.process import Process
from quietmc._estimation.pilot import Pilot
from quietmc._estimation.plan import first_offer, installed_techniques, without
from quietmc._estimation.simulation import estimated
from quietmc._estimation.technique import Phase, Technique
from quietmc._integrals.first_sample import FirstSample, first_sample_key
from quietmc._integrals.integral import Integral
from quietmc._integrals.simulation import InputSimulation
from quietmc._parts.build import as_algorithm
from quietmc._parts.part import Algorithm
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._sampling.sobol import SobolTally
from quietmc._sampling.tally import Tally


def aligned(process: Process, run: Run) -> Process:
    """Return the process with its first Sobol dimensions in the directions that matter most.

    Those are the principal components of the payoffs' slopes by the noise. The process is returned
    as it is if it has only one normal draw, if its noise is not normal, if the budget is below 16
    times the pilot, or if the pilot meets a value that is not finite.

    Parameters
    ----------
    process : Process
    run : Run
        It is charged for a pilot of 128 paths for each direction that is tried: 1,152 for one
        motion.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 0.0}, drift="0", diffusion="1", horizon=1.0)
    >>> process = Process.of(sde, qm.scheme("euler"))
    >>> aligned(process, Run()) is process  # it has no payoffs
    True
    """
    techniques = installed_techniques(Phase.ORDER_NOISE)
    offer = first_offer(PathSimulation(process=process), techniques, Pilot(run))
    return cast("PathSimulation", offer.simulation).process if offer else process


def importance_sampled(
    problem: Integral | Expectation, run: Run, pilot: Tally | None = None
) -> Estimate | None:
    """Return the mean by importance sampling, if a pilot calls for that and a sampler is found.

    Parameters
    ----------
    problem : Integral or Expectation
        One with several outputs is left alone.
    run : Run
        It is charged for any search.
    pilot : Tally, optional
        A first sample of the integrand. Without one an integral is always searched, and an SDE
        gets a small pilot of its own.

    Examples
    --------
    >>> from quietmc.kit import Integral
    >>> far = Integral("(a > 4)*(b > 4)", {"a": "normal(0, 1)", "b": "normal(0, 1)"})
    >>> f"{importance_sampled(far, Run('auto', rtol=0.01, rng=1)).value:.1e}"
    '1.0e-09'
    """
    simulation, steering = problem._simulation(), Pilot(run)
    if isinstance(simulation, InputSimulation):
        # The technique takes the lack of a first sample for an order to search.
        given = pilot and FirstSample(cast("Integral", problem), cast("SobolTally", pilot), 0)
        steering._once(first_sample_key(simulation), lambda: given)
    offer = first_offer(simulation, installed_techniques(Phase.REWEIGHT), steering)
    if offer is None:
        return None
    done = Phase.CONDITION, Phase.REWEIGHT, Phase.CONTROL
    return estimated(problem, without(as_algorithm("auto", problem._call), *done, first=offer), run)


def techniques_for_family(algorithm: Algorithm) -> list[Technique]:
    """Return those for an algorithm that is no planner. It asks for smoothing by an attribute."""
    smoothing = [Phase.CONDITION] if getattr(algorithm, "smoothing", False) else []
    techniques = installed_techniques(*smoothing, Phase.ORDER_NOISE)
    return sorted(techniques, key=lambda technique: technique.phase)
