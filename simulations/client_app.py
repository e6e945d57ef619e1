"""Honest, shifted, poisoned and Byzantine clients: the same as in `fedrobust simulate`."""

from fedrobust.lab.app.client import app

__all__ = ["app"]
