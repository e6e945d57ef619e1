"""The server's side of the audit: match the sites' columns, and lead them through the steps."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from statistics import median
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fedrobust.auditing import site, wire
from fedrobust.auditing.consensus import Consensus, pooled
from fedrobust.auditing.disclosure import Moments
from fedrobust.auditing.fences import MIN_CELLS, Profiles
from fedrobust.auditing.table import LEFT_OUT
from fedrobust.auditing.wire import FORMS, Description, Form, Settings
from fedrobust.estimation.aggregators import SoSB, read_clients
from fedrobust.estimation.arrays import Indices, Matrix
from fedrobust.estimation.budget import largest_share, most_corrupt
from fedrobust.estimation.sos.sdp import check_size
from fedrobust.reporting import audit as words
from fedrobust.reporting.audit import Audit, Column, Kind, SiteAudit
from fedrobust.reporting.report import NodeId
from fedrobust.screening.npy import Malformed, Model

# Puts a step's question to each node. An answer is its arrays, or why there are none.
Ask: TypeAlias = Callable[[str, Mapping[int, Model]], Mapping[int, Model | str]]
T = TypeVar("T")


class Auditor:
    """Leads one audit. A node whose answer is unusable drops out."""

    def __init__(self, ask: Ask, aggregator: SoSB, form: Form) -> None:
        self.ask, self.aggregator, self.form = ask, aggregator, form
        self.rejected: dict[NodeId, str] = {}
        self.names: dict[NodeId, str] = {}
        self.told: dict[int, Description] = {}
        self.columns: list[str] = []
        self.places: dict[int, Indices] = {}  # of a site's columns in `columns`; −1 for nowhere
        self.notes: list[str] = []

    def run(self, connected: Callable[[], Mapping[int, str | None]]) -> Audit:
        """Audit the `connected` nodes, which come with their names."""
        for _ in range(2):  # nodes that were started together may still be connecting
            fresh = sorted(set(nodes := connected()).difference(self.told, self.rejected))
            self.names |= {node: name for node, name in nodes.items() if name}
            asked: dict[int, Model] = {node: {} for node in fresh}
            self.told |= self._gather(
                "describe", asked, lambda each, _: wire.read_description(each)
            )
        self._match_columns()
        profiles = Profiles(*self._aligned({n: each.profiles for n, each in self.told.items()}))
        profiles = profiles._replace(cells=np.nan_to_num(profiles.cells))
        if not np.isfinite(profiles.centre).any():
            raise self._failure(words.no_numbers(each.kinds for each in self.told.values()))
        epsilon, alpha = map(largest_share, (self.aggregator.epsilon, self.aggregator.alpha))
        consensus = Consensus(profiles, most_corrupt(epsilon, len(self.told)))
        asked = {
            node: self._question(consensus, i, node, alpha) for i, node in enumerate(self.told)
        }
        sizes = {n: told.records for n, told in self.told.items() if told.records >= MIN_CELLS}
        if self.aggregator.solver == "sdp":  # refuse now, before any site has sent rows in vain
            most = 1 if self.form == "statistics" else site.SAMPLE
            check_size(read_clients([np.ones((min(n, most), 1)) for n in sizes.values()], "", True))
        if self.form != "statistics":
            self._share({node: asked[node] for node in sizes}, consensus)
        asked = {node: each for node, each in asked.items() if node not in self.rejected}
        judged = self._gather(
            "judge", asked, lambda each, n: wire.read_judgement(each, self.told[n])
        )
        if not judged:
            raise self._failure("no node judged its rows")
        return self._result(consensus, judged)

    def _gather(
        self, step: str, asked: Mapping[int, Model], read: Callable[[Model, int], T]
    ) -> dict[int, T]:
        found, answers = {}, self.ask(step, asked) if asked else {}
        for node in asked:
            try:
                if isinstance(arrays := answers.get(node, "it did not answer"), str):
                    raise Malformed(arrays)
                found[node] = read(arrays, node)
            except Malformed as fault:
                self.rejected[node] = str(fault)
        return found

    def _failure(self, cause: str) -> RuntimeError:
        return RuntimeError(words.failure(cause, self.rejected, self.names))

    def _match_columns(self) -> None:
        """Choose the columns in which most sites have numbers, and set aside who has none."""
        if not self.told:
            raise self._failure("no node described its rows. Does the ClientApp call serve_audit?")
        keys = {node: _keys(each.names) for node, each in self.told.items()}
        seen = defaultdict(list)
        for node, each in self.told.items():
            for place, key in enumerate(keys[node]):
                seen[key].append((place, each.names[place], each.kinds[place]))
        common, left_out = [], defaultdict(list)
        for key, uses in seen.items():
            places, spellings, kinds = zip(*uses, strict=True)
            name = max(sorted(set(spellings), reverse=True), key=spellings.count)
            unused = Counter(kind for kind in kinds if kind in LEFT_OUT)
            if 2 * (len(kinds) - unused.total()) > len(self.told):
                common.append((median(places), name, key))
            else:
                left_out[max(unused, key=unused.__getitem__, default=Kind.NUMBERS)].append(name)
        if not common:
            raise self._failure(
                "more than half of the sites must share a column's name, and none do"
            )
        self.columns = [name for _, name, _ in sorted(common)]
        self.notes += words.left_out(left_out)
        index = {key: place for place, (_, _, key) in enumerate(sorted(common))}
        widths = Counter(len(each.names) for each in self.told.values())
        for node, each in list(self.told.items()):
            self.places[node] = np.array([index.get(key, -1) for key in keys[node]])
            # Without names, nobody can say which column is the odd one.
            is_array = each.names == [str(place) for place in range(len(each.names))]
            if is_array and len(each.names) != (usual := widths.most_common(1)[0][0]):
                self.rejected[node] = words.other_width(len(each.names), usual)
            elif (self.places[node] < 0).all():
                self.rejected[node] = words.other_names(self.columns[0])
        self.told = {node: each for node, each in self.told.items() if node not in self.rejected}

    def _aligned(self, arrays: Mapping[int, Matrix | Indices]) -> Matrix:
        """The sites' arrays of shape (k, own columns) as one of shape (k, sites, columns)."""
        fields = max(map(len, arrays.values()), default=len(Profiles._fields))
        aligned = np.full((fields, len(self.told), len(self.columns) + 1), np.nan)
        for index, node in enumerate(self.told):
            aligned[:, index, self.places[node]] = arrays.get(node, np.nan)
        return aligned[..., :-1]  # the last took the columns that have no place

    def _question(self, usual: Consensus, index: int, node: int, alpha: float) -> Model:
        width, places = len(self.columns), self.places[node]
        unit = np.where(usual.is_safe & ~usual.placeholders[index], usual.unit, np.nan)
        norms = *usual.limits(index), usual.centre, unit, np.arange(width), np.zeros(width)
        not_audited = -np.inf, np.inf, np.nan, np.nan, 0, 0  # both in the order of `site.Norms`
        settings = Settings(FORMS.index(self.form), alpha, width, usual.variety(index))
        own_norms = np.column_stack([np.array(norms), not_audited])[:, places]
        return {"norms": own_norms, "settings": np.array(settings)}

    def _share(self, asked: Mapping[int, Model], consensus: Consensus) -> None:
        """Run SoS-B on the sites' rows or sketches, and add what it found to their questions."""
        width = len(self.columns)
        projection = site.sketcher(width) if self.form == "sketches" else None

        def read(arrays: Model, node: int) -> Matrix | None:
            if projection is not None:
                return wire.read_shared(arrays, self.told[node], projection.shape[1])
            if (rows := wire.read_shared(arrays, self.told[node], len(self.places[node]))) is None:
                return None
            aligned = np.zeros((len(rows), width + 1))
            aligned[:, self.places[node]] = rows
            return aligned[:, :-1]

        shared = self._gather("share", asked, read)
        batches = {node: batch for node, batch in shared.items() if batch is not None}
        declined = [self.names.get(node, node) for node in shared if node not in batches]
        is_enough = len(batches) > 2 * consensus.attackers
        self.notes += words.sharing(self.form, declined, is_enough)
        if is_enough:
            direction, bound = consensus.lead(list(batches.values()), self.aggregator)
            direction = np.append(direction if projection is None else projection @ direction, 0)
            for node in batches:
                site.Norms(*asked[node]["norms"]).direction[:] = direction[self.places[node]]
                asked[node]["settings"][Settings._fields.index("lead")] = bound

    def _result(self, consensus: Consensus, judged: Mapping[int, wire.Judgement]) -> Audit:
        outside, gaps, *fields = self._aligned({n: each.columns for n, each in judged.items()})
        moments, labels = Moments(*fields), _labelled(self.columns)
        mean, std, estimate, weights = consensus.moments(moments, self.aggregator)
        records = np.array([each.records for each in self.told.values()])
        (kinds,) = self._aligned({node: each.kinds[None] for node, each in self.told.items()})
        findings: list[dict[Column, str]] = [{} for _ in self.told]
        for index, column, text in consensus.findings(records, outside, moments, (mean, std)):
            findings[index][labels[column]] = text
        for index, column in np.argwhere(kinds > 0).tolist():  # the cause, in place of its effect
            findings[index][labels[column]] = words.KINDS[Kind(kinds[index, column])]
        missing = np.where(np.isnan(kinds), 1, gaps / records[:, None])
        sites: dict[NodeId, SiteAudit] = {}
        for index, (node, told) in enumerate(self.told.items()):
            if node in judged:
                shares = zip(labels, missing[index].tolist(), strict=True)
                extra: dict[str, Any] = {
                    "missing": {label: share for label, share in shares if share >= 0},
                    "weight": float(weights[index]) if weights[index] >= 0 else None,
                    "uncounted": judged[node].uncounted,
                }
                counts = told.rows, judged[node].flagged, judged[node].excess
                sites[node] = SiteAudit(self.names.get(node), *counts, findings[index], **extra)
        self.notes += words.doubts(
            unsafe=[self.columns[i] for i in np.flatnonzero(~consensus.is_safe)],
            constant=[
                self.columns[i] for i in np.flatnonzero(np.fmax.reduce(moments.deviation) == 0)
            ],
            small=[self.names.get(n, n) for n, t in self.told.items() if t.records < MIN_CELLS],
        )
        self.notes += [f"{x[0].upper()}{x[1:]}." for x in (estimate.notes if estimate else ())]
        certificate = estimate.certificate if estimate else None
        attackers = len(estimate.weights) - estimate.certificate.honest if estimate else 0
        known = sites, self.rejected, tuple(self.notes), self.names, attackers
        return Audit(labels, mean, std, certificate, *known, *pooled(moments))


def _keys(names: list[str]) -> list[str]:
    """Names match whatever their capitals, spaces and underscores, unless two would then be one."""
    keys = [re.sub(r"[\s_\ufeff]", "", name).casefold() for name in names]
    counts = Counter(keys)
    return [key if counts[key] == 1 else f"\0{name}" for key, name in zip(keys, names, strict=True)]


def _labelled(columns: list[str]) -> list[Column]:
    """An array's columns go by their indices."""
    are_indices = all(re.fullmatch("0|[1-9][0-9]{0,8}", name) for name in columns)
    return [int(name) if are_indices else name for name in columns]
