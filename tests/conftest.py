import os

from simulations.launch.offline import offline_switches

# Flower reads these on import, so they are set before any test module loads.
os.environ.update(offline_switches())

pytest_plugins = ["tests.fixtures"]
