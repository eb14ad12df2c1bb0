"""Exit statuses, besides 0 for success."""

BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130
