"""Fitted models: how they are called."""
