"""The server's mathematics: what is usual in each column, who stands apart, and the moments.

Arrays have one row a site and one column a column, with NaN where a site has nothing to say.
Whatever is told to the sites is a middle one of their answers, so it lies between honest ones.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from fedrobust.auditing.disclosure import Moments
from fedrobust.auditing.fences import CLIP, MIN_CELLS, NOTABLE, Profiles, is_code, near
from fedrobust.estimation.aggregators import SoSA, SoSB
from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector
from fedrobust.estimation.estimate import Estimate
from fedrobust.reporting import audit as words

_BETWEEN = 6.0  # median distances between the sites' centres: so far, a site is only different
_APART = 4.5  # units from the centre: 3 standard deviations of a normal column
_OTHER_SCALE = 10.0  # times the usual unit, or its inverse
_VARIETY = 1.5  # times the distance to other sites, as a site rounds it down by up to √2
_JITTER = 0.5  # squared units between two centres that rounding and a site's own spread explain
_LEAST_STD = 0.01  # units: a column with less is constant but for what attackers add


class Consensus:
    """What is usual in each column, if `attackers` of the sites may be lying."""

    def __init__(self, profiles: Profiles, attackers: int) -> None:
        self.sites = profiles
        self.reports = np.isfinite(profiles.centre)
        self.attackers = min(attackers, (int(self.reports.any(axis=1).sum()) - 1) // 2)
        # Where attackers could be half of those who report, the median is no longer safe.
        self.is_safe = self.reports.sum(axis=0) > 2 * self.attackers
        self.centre, self._within = _median(profiles.centre), _median(profiles.unit)
        self._between = _median(np.abs(profiles.centre - self.centre))
        unit = np.hypot(self._within, self._between)
        self.unit = np.where(unit > 0, unit, 1.0)
        # Where one value fills much of a column, the unit says little of how far sites may differ.
        self._is_varied = self.is_safe & (_median(profiles.mode_share) < 0.25)
        self.low = -self._upper_fence(-profiles.low, -profiles.centre)
        self.high = self._upper_fence(profiles.high, profiles.centre)
        self._span = -self._attested(-profiles.centre), self._attested(profiles.centre)
        self.placeholders = self._placeholders()
        self._other_codes = dict(self._recoded())

    def _upper_fence(self, fences: Matrix, centres: Matrix) -> Vector:
        """The sites' middle fence, moved out past what may be a rare kind of sound row."""
        fence = _median(fences)
        near_a_site = near(centres, self.sites.unit, fence < self.unit)
        near_a_site = self._attested(np.where(self.reports, near_a_site, np.nan))
        near_most = near(_median(centres), self.unit, fence < self.unit)
        return np.where(self.is_safe, np.fmax(fence, np.fmax(near_most, near_a_site)), np.nan)

    def _attested(self, values: Matrix) -> Vector:
        """The most that some honest site reaches."""
        return np.asarray(-np.sort(-values, axis=0)[self.attackers])

    def limits(self, site: int) -> tuple[Vector, Vector]:
        """The fences for a site that may halve their distance, and must still reach the others."""
        own, (least, most) = self.sites.centre[site], self._span
        return self.low - np.fmax(own - least, 0), self.high + np.fmax(most - own, 0)

    def variety(self, site: int) -> float:
        """How far, in this site's units, a row may lie from it for being of another site's kind."""
        offsets = (self.sites.centre - self.sites.centre[site]) / self.sites.unit[site]
        squares = np.nansum(np.clip(offsets, -CLIP, CLIP) ** 2 - _JITTER, axis=1)
        return _VARIETY * math.sqrt(max(float(self._attested(squares)), 0))

    def _is_far(self, values: Matrix) -> Mask:
        is_apart = np.abs(values - self.centre) > np.fmax(
            _APART * self._within, _BETWEEN * self._between
        )
        return np.asarray((values < self.low) | (values > self.high) | (self._is_varied & is_apart))

    def _placeholders(self) -> Mask:
        """Where a site's mode is a code, or is far off and the mode of no majority."""
        mode, share = self.sites.mode, self.sites.mode_share
        found = self._is_far(mode) & (share >= NOTABLE) & (share * self.sites.cells >= MIN_CELLS)
        found &= ~self._is_far(self.sites.centre) | (share >= 0.5)  # or the whole column is off
        for site, column in np.argwhere(found):
            sharing = np.count_nonzero(mode[:, column] == mode[site, column])
            found[site, column] = 2 * sharing <= self.reports[:, column].sum()
        return np.asarray(found | is_code(mode))

    def _recoded(self) -> Iterator[tuple[tuple[int, int], str]]:
        """Each site and yes/no column whose values are not those of half of the sites."""
        sites = self.sites
        is_coded = np.isfinite(sites.second) | (sites.mode_share == 1)
        # A rare second value beside the usual mode may be a third category.
        is_notable = (sites.mode != _median(sites.mode)) | (sites.mode_share < 1 - 2 * NOTABLE)
        for column in np.flatnonzero(2 * is_coded.sum(axis=0) > self.reports.sum(axis=0)).tolist():
            pairs = np.sort([sites.mode[:, column], sites.second[:, column]], axis=0).T
            codes = {
                site: tuple(pairs[site][np.isfinite(pairs[site])].tolist())
                for site in np.flatnonzero(is_coded[:, column]).tolist()
            }
            fits = {
                usual: [site for site, own in codes.items() if {*own} <= {*usual}]
                for usual in sorted(set(codes.values()))
            }
            usual = max(fits, key=lambda each: (len(fits[each]), len(each)))
            if 2 * len(fits[usual]) >= self.reports[:, column].sum():
                for site in (codes.keys() - fits[usual]) & {*np.flatnonzero(is_notable[:, column])}:
                    yield (site, column), words.recoded(codes[site], usual)

    def misfits(self) -> Mask:
        """Where a site's column as a whole is of another kind than the others'."""
        ratio = self.sites.unit / self._within
        is_rescaled = self._is_varied & ((ratio > _OTHER_SCALE) | (ratio < 1 / _OTHER_SCALE))
        found = self._is_far(self.sites.centre) | is_rescaled
        for at in self._other_codes:
            found[at] = True
        return np.asarray(found)

    def findings(
        self, rows: Indices, outside: Matrix, moments: Moments, usual: tuple[Vector, Vector]
    ) -> Iterator[tuple[int, int, str]]:
        """Each site and column that stand apart, and how. `outside` counts cells past fences."""
        sites, misfits, sizes = self.sites, self.misfits(), rows[:, None]
        notable = NOTABLE + np.minimum(_median(outside / sizes), NOTABLE)
        is_stray = (outside >= MIN_CELLS) & (outside / sizes > notable)
        is_empty = (sites.cells == 0) & (sizes >= MIN_CELLS) & self.is_safe
        for site, column in np.argwhere(misfits | self.placeholders | is_stray | is_empty).tolist():
            at, mean, std = (site, column), usual[0][column], usual[1][column]
            if is_empty[at]:
                text = words.empty(mean)
            elif at in self._other_codes:
                text = self._other_codes[at]
            elif is_stray[at] and not misfits[at]:
                text = words.stray(outside[at], mean)
            elif self.placeholders[at] or sites.mode_share[at] == 1:
                text = words.filled(sites.mode[at], sites.mode_share[at], mean)
            else:
                text = words.rescaled(moments.mean[at], moments.deviation[at], mean, std)
            yield site, column, text

    def moments(
        self, told: Moments, aggregator: SoSB
    ) -> tuple[Vector, Vector, Estimate | None, Vector]:
        """The robust mean and standard deviation, their one SoS-A estimate, and each site's weight.

        A site's gaps and misfit columns are filled with the other sites' median, so that one
        bad column does not cost it its say in the rest.
        """
        means = np.where(self.placeholders, told.rest_mean, told.mean)
        deviations = np.where(self.placeholders, told.rest_deviation, told.deviation)
        is_given = np.isfinite(means) & np.isfinite(deviations) & self.reports
        answered, weights = is_given.any(axis=1), np.full(len(means), np.nan)
        fits = is_given & ~self.misfits()
        # Leaving out honest misfits must not hand a column to the attackers.
        fits = np.where(fits.sum(axis=0) > 2 * self.attackers, fits, is_given)
        means, deviations = (np.where(fits, each, np.nan) for each in (means, deviations))
        mean, deviation = _median(means), _median(deviations)
        joint, estimate = fits.sum(axis=0) > 2 * self.attackers, None
        if joint.any():
            means = np.where(fits, means, mean)[answered][:, joint]
            deviations = np.where(fits, deviations, deviation)[answered][:, joint]
            scale = np.hypot(deviation, self._between)[joint]
            scale = np.where(scale > 0, scale, self.unit[joint])
            points = np.hstack([(means - mean[joint]) / scale, deviations / scale])
            epsilon = self._epsilon(aggregator, len(points))
            estimate = SoSA(epsilon, aggregator.solver)(np.clip(points, -1e100, 1e100))
            weights[answered], mean[joint] = estimate.weights, estimate.weights @ means
            deviation[joint] = np.sqrt(
                estimate.weights @ (deviations**2 + (means - mean[joint]) ** 2)
            )
        std = np.where(deviation > _LEAST_STD * self.unit, deviation, self.unit)
        return np.where(np.isnan(mean), np.nan_to_num(self.centre), mean), std, estimate, weights

    def lead(self, batches: list[Matrix], aggregator: SoSB) -> tuple[Vector, float]:
        """The direction in which SoS-B takes weight from shared rows, and where sound ones end."""
        epsilon = self._epsilon(aggregator, len(batches))
        found = SoSB(epsilon, aggregator.alpha, aggregator.solver, sigma=aggregator.sigma)(batches)
        assert found.sample_weights is not None
        parts = list(zip(found.weights, found.sample_weights, batches, strict=True))
        direction = found.weights @ [rows.mean(axis=0) - own @ rows for _, own, rows in parts]
        centre = found.mean @ direction
        variance = sum(share * own @ (rows @ direction - centre) ** 2 for share, own, rows in parts)
        return direction, centre + 3 * variance**0.5

    def _epsilon(self, aggregator: SoSB, sites: int) -> Any:
        """Sites too small to send anything may all be honest, so the attackers' share grows."""
        return "auto" if aggregator.epsilon == "auto" else min(self.attackers / sites, 0.499)


def pooled(told: Moments) -> tuple[Vector, Vector]:
    """The mean and standard deviation of all sites' rows together, with pandas's n − 1."""
    cells = np.where(np.isfinite(told.mean + told.deviation), told.cells, 0)
    mean = np.nansum(cells * told.mean, axis=0) / cells.sum(axis=0)
    squares = np.nansum(cells * (told.deviation**2 + (told.mean - mean) ** 2), axis=0)
    return mean, np.where(np.isnan(mean), np.nan, np.sqrt(squares / (cells.sum(axis=0) - 1)))


def _median(values: Matrix) -> Vector:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a column that nobody reports is NaN
        return np.asarray(np.nanmedian(values, axis=0))
