"""The Flower adapter. Private: import from `fedrobust`."""
