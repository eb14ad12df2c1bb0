"""Functions of random inputs: their means and their surrogates."""
