"""Runs the scenario in the run-config, and writes its report."""

from fedrobust.lab.app.server import app

__all__ = ["app"]
