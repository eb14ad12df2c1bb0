"""Payoffs and functionals of a path."""
