"""HTML pages of results and of reproductions."""
