"""Tables as people really save them: one reader for every format, and the writers."""
