"""The names that a release used for what is now called otherwise. They keep working."""

from quietmc.kit.families import QuadratureWeights, SnapshotFactorisation
from quietmc.kit.laws import tail_weighted
from quietmc.kit.methods import BackwardInduction, LevelSampler, MultilevelEstimator, SplineGrid
from quietmc.kit.sampling import IidTally, SobolTally

__all__ = [
    "Independent",
    "Induction",
    "Ladder",
    "Lattice",
    "Method",
    "Online",
    "Rule",
    "Scrambled",
    "stretched",
]

Independent = IidTally
Induction = BackwardInduction
Ladder = MultilevelEstimator
Lattice = SplineGrid
Method = LevelSampler
Online = SnapshotFactorisation
Rule = QuadratureWeights
Scrambled = SobolTally
stretched = tail_weighted
