"""How many steps a process needs, and where they must end."""
