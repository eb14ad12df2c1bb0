"""Derivatives of a mean by start values, parameters and the entries of tables."""
