"""Every rule under test, as a function of the updates alone."""

from functools import partial

from fedrobust.estimation.aggregators import SoSA
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks import Rule
from fedrobust.lab.peers import PEERS

OURS = "SoS-A"
RULES = (*PEERS, OURS)


def make_rule(name: str, epsilon: float, clients: int) -> Rule:
    """The rule, told that a share `epsilon` of its clients may attack; ours with its defaults."""
    if name == OURS:
        return lambda updates: SoSA(epsilon)(updates).mean
    return partial(PEERS[name], f=most_corrupt(epsilon, clients))  # type: ignore[call-arg]
