"""Runs that are described by options: `fedrobust simulate`, `compare` and the Flower app."""
