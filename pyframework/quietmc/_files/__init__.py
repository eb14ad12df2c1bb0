"""The files that users give us."""
