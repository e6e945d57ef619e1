"""Fixtures that the tests of several packages use."""

import logging

import pytest

from fedrobust.lab.grid import allow_messages_outside_a_run
from tests.flower.support import LEGACY, MESSAGES


@pytest.fixture(autouse=True, scope="session")
def inside_a_run():
    allow_messages_outside_a_run()


@pytest.fixture(params=[MESSAGES, LEGACY], ids=["messages", "legacy"])
def api(request):
    return request.param


@pytest.fixture(params=["FedRobust", "Robust"])
def defend(request, api):
    """Makes each of the four strategies that should act as a robust FedAvg."""

    def make(aggregator=None, flower=None, **options):
        if request.param == "FedRobust":
            return api.ours.FedRobust(aggregator, **options, **(flower or {}))
        return api.ours.Robust(api.flower.FedAvg(**(flower or {})), aggregator, **options)

    return make


@pytest.fixture
def logged():
    """The lines that fedrobust writes to Flower's log."""
    lines = []

    class Collector(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("fedrobust:"):
                lines.append(record.getMessage())

    logger, handler = logging.getLogger("flwr"), Collector()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    yield lines
    logger.removeHandler(handler)
    logger.setLevel(level)
