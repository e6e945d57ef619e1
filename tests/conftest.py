import os

import pytest

from simulations.launch.offline import offline_switches

# Flower reads these on import, so they are set before any test module loads.
os.environ.update(offline_switches())

pytest_plugins = ["tests.fixtures"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker runs all tests that start Flower, so that they do not race for ports."""
    for item in items:
        if item.path.parent.name == "launch":
            item.add_marker(pytest.mark.xdist_group("launch"))
