"""Optimal stopping: the problem, its policies and its brackets."""
