"""The expression graph, and the ways into it from formulas and callables."""
