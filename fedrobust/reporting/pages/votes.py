"""The part of a run's page that says who voted how, and what was applied."""

from collections.abc import Iterable, Iterator
from xml.etree.ElementTree import Element

from fedrobust.reporting.pages.markup import folded, table, tag
from fedrobust.reporting.report import NodeId, Vote
from fedrobust.reporting.roster import Roster
from fedrobust.reporting.text import counted, some

_MAX_UNFOLDED, _MAX_ROWS = 12, 1000
_KEY = (
    "A site with more data should count for more, but anyone can claim to have it. So the nodes "
    "try two models on their own data: the proved one, in which nobody's claim counts, and an "
    "offer, which goes some or all of the way to the weights by examples. The offer is applied "
    "only if enough nodes report a lower loss for it. A node that does not answer counts against."
)


def votes_section(roster: Roster) -> Iterator[Element]:
    """Nothing for a run without a vote."""
    votes = {report.server_round: report.vote for report in roster.reports if report.vote}
    if not votes:
        return

    def names(nodes: Iterable[NodeId]) -> str:
        return some(dict.fromkeys(map(roster.name, nodes)), 6) or "nobody"

    def row(number: int, vote: Vote) -> list[str]:
        applied = f"offer, {vote.step:.0%} of the way" if vote.applied == "offer" else "proved"
        count = f"{len(vote.in_favour)} for, {vote.needed} needed"
        sides = f"On {names(vote.large)}. For: {names(vote.in_favour)}."
        return [str(number), applied, count, f"{sides} Against: {names(vote.against)}."]

    won = sum(vote.applied == "offer" for vote in votes.values())
    large = names(node for vote in votes.values() for node in vote.large)
    yield tag("h2", "The vote on large sites")
    outcome = f"The offer was applied after {won:,} of {counted(len(votes), 'vote')}."
    yield tag("p", f"Far more examples than usual are claimed by {large}. {outcome}")
    yield tag("p", _KEY, class_="key")
    rows = [row(*each) for each in list(votes.items())[-_MAX_ROWS:]]
    title = "Each vote" if len(rows) == len(votes) else f"The last {len(rows):,} votes"
    header = ("Round", "Applied", "Votes", "Who voted how")
    yield folded(title, table(header, rows), is_open=len(rows) <= _MAX_UNFOLDED)
