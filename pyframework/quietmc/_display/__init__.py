"""How a result shows itself: as text, in a notebook, and in pictures."""
