"""One step of a process with its events, and a chain of such steps."""
