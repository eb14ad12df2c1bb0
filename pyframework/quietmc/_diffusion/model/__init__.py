"""An SDE as the user states it, and its graphs."""
