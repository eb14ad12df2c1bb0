"""A run, what it may spend, and the tallies that give its estimate and interval."""
