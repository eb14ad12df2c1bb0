"""Conditional expectations from a sample."""
