"""What a training round is given, and how many of its replies may be an attacker's."""

from collections.abc import Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from fedrobust.defence.state import NodeState, State
from fedrobust.reporting.report import NodeId
from fedrobust.reporting.text import label, some
from fedrobust.screening.inbox import Inbox
from fedrobust.screening.layout import Batch
from fedrobust.screening.npy import Model
from fedrobust.screening.settings import Settings

# A small sample is compared with the nodes of so many rounds, and at least with so many nodes: if a
# fifth of all nodes attack, they are the majority of 21 once in 1,000 draws.
_POOLED_ROUNDS, _LEAST_POOLED = 4, 21


@dataclass(frozen=True)
class Round:
    """One round's inputs. Screening sets replies aside in `inbox`, and nothing writes `state`."""

    number: int
    inbox: Inbox
    current: Model  # the global model that the nodes received
    settings: Settings
    state: State
    trusted: Batch | None
    vouched: Set[NodeId]
    excluded: Set[NodeId]
    names: dict[NodeId, str]
    further: Model  # the last aggregate of the records that nodes send beside the model
    saved_rounds: Sequence[int] = ()  # that have a checkpoint

    @cached_property
    def population(self) -> int:
        """The nodes that could have replied. Where that is not known, those lately heard count."""
        inbox = self.inbox
        if inbox.connected is not None:
            return max(inbox.connected, inbox.asked)
        lately = {node for node, _ in self.state.recent()} - self.excluded
        return max(inbox.asked, len(lately | inbox.replies.keys()))

    @cached_property
    def earlier(self) -> list[NodeState]:
        """The last nodes that were heard before this round and not in it, to widen its sample."""
        heard = self.inbox.replies
        skipped = heard.keys() | self.excluded
        others = (each for node, each in self.state.recent() if node not in skipped)
        return list(islice(others, max(_POOLED_ROUNDS * len(heard), _LEAST_POOLED) - len(heard)))

    @property
    def has_honest_majority(self) -> bool:
        """Whether most usable replies are honest even if every attacker is among them.

        The round's own majority can then be believed, and a proof can allow for all attackers.
        Without memory there is nothing else to believe.
        """
        heard = len(self.inbox.replies)
        return not self.settings.remembers or 2 * self.settings.liars(self.population) < heard

    @property
    def attackers(self) -> int:
        """How many usable replies may be an attacker's: all there are, if that is a minority."""
        counts_all = self.settings.remembers and self.has_honest_majority
        return self.settings.liars(self.population if counts_all else len(self.inbox.replies))

    def listed(self, nodes: list[NodeId]) -> str:
        """These nodes, for a sentence."""
        return some(label(node, self.names.get(node)) for node in nodes)
