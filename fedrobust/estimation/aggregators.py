from dataclasses import dataclass
from typing import Any, Literal
import numpy as np
from .budget import *
from .certificate import *
from .estimate import Estimate
from .geometry import solve_in_sound_frame
from .client_filter import filter_clients
from .spectrum import *
from .table import Table


@dataclass(frozen=True)
class SoSA:
    epsilon: float | Literal["auto"] = 0.2
    solver: str = "auto"
    alpha: float | Literal["auto"] = 0.0
    sigma: float | None = None
    batch_size: int | None = None

    def __call__(self, updates: Any, *, trusted: Any = None) -> Estimate:
        return estimate_table(self, Table([[np.atleast_2d(u)] for u in updates]))


@dataclass(frozen=True)
class SoSB:
    epsilon: float | Literal["auto"] = 0.2
    alpha: float | Literal["auto"] = 0.1
    solver: str = "auto"
    sigma: float | None = None

    def __call__(self, batches: Any, *, trusted: Any = None) -> Estimate:
        return estimate_table(self, Table([[np.asarray(u)] for u in batches]))


def estimate_table(
    aggregator: SoSA | SoSB, table: Table, *, shares: Any = None, trusted: Table | None = None
) -> Estimate:
    eps = 0.3 if aggregator.epsilon == "auto" else aggregator.epsilon
    sizes = table.sizes
    if table.rows > len(table):
        table = Table([[l.mean(axis=0, keepdims=True) for l in c] for c in table.clients])

    def solve(cloud):
        n = int(cloud.usable.sum())
        f = most_corrupt(eps, n)
        w = filter_clients(cloud.points, cloud.near * 1.0, n - f, f)[0]
        if shares is not None:
            w = w * shares / (w @ shares)
        return w, (w, n - f)

    cloud, (w, k) = solve_in_sound_frame(table, None, eps, 0.0, solve)
    lam = top_eigenvalue_bound(Scatter(cloud.points, w, np.array([len(w)])))
    sw = [np.full(n, 1 / n) for n in sizes] if isinstance(aggregator, SoSB) else None
    return Estimate(
        cloud.mean(table, w),
        w,
        sw,
        cloud.rejected,
        eps,
        0.0,
        "spectral",
        Certificate(k, overlap_deficit(w[cloud.usable], k), lam**0.5 / cloud.frame.scale),
    )
