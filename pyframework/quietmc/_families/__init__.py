"""One expectation for many values of its parameters."""
