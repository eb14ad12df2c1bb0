"""Writing a technique, which "auto" then uses in every call."""

from quietmc._estimation.pilot import Pilot
from quietmc._estimation.simulation import Simulation
from quietmc._estimation.technique import Declined, Offer, Phase, Technique

__all__ = ["Declined", "Offer", "Phase", "Pilot", "Simulation", "Technique"]
