"""Means at halving step sizes, extrapolated to continuous time."""
