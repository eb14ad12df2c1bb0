"""From a user's formula or callable to a graph."""
