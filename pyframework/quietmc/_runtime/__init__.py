"""Where a run's work is done, and how it survives: executors and checkpoints."""
