"""What every call shares: simulations, techniques, pilots, the one loop and the one interval."""
