"""The public calls. Each states its problem, opens a run, and hands both to a plugin."""
