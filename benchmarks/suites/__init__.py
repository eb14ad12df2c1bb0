"""A module a table. Each has its `COLUMNS`, and `rows()` that yields the cells."""
