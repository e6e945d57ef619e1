"""Every rule under test, as a function of the updates alone."""

from fedrobust.estimation.aggregators import SoSA, SoSB
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.catalogue import Rule
from fedrobust.lab.peers import BATCH_PEERS, PEERS

OURS = "SoS-A"
RULES = (*PEERS, OURS)
OURS_B = "SoS-B"
BATCH_RULES = (*BATCH_PEERS, OURS_B)


def make_rule(name: str, epsilon: float) -> Rule:
    """The rule, told that a share `epsilon` of its clients may attack; ours with its defaults."""
    if name == OURS:
        return lambda updates: SoSA(epsilon)(updates).mean
    return lambda updates: PEERS[name](updates, most_corrupt(epsilon, len(updates)))


def make_batch_rule(name: str, epsilon: float, alpha: float) -> Rule:
    """The same for batches of shape (N, n, d). A rule for single updates gets their means."""
    if name == OURS_B:
        return lambda batches: SoSB(epsilon, alpha)(batches).mean
    if name in RULES:
        return lambda batches: make_rule(name, epsilon)(batches.mean(axis=1))
    return lambda batches: BATCH_PEERS[name](
        batches, most_corrupt(epsilon, len(batches)), most_corrupt(alpha, batches.shape[1])
    )
