"""The laws of inputs: sampling them natively, and their orthonormal polynomials."""
