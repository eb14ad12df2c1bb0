"""Diffusions: the model, its discretisation, and the calls on them."""
