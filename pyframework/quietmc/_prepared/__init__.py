"""A problem that is planned once, and then solved at any values of some parameters."""
