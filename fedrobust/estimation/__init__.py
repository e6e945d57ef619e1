"""Robust mean estimation on NumPy arrays. Private: import from `fedrobust`."""
