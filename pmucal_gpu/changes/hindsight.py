"""What earlier recordings say of the latest, added to its likelihood.

The latest recording's likelihood already has the reference, and will be weighed with what is believed of
instruments, so neither is used again. Only an instrument that moved has an earlier state of its own to
believe something of: if the two ends agreed then, it was sound then. That is what settles the end.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.changes.observation import from_per_unit
from pmucal_gpu.changes.series import Move, Series
from pmucal_gpu.changes.shifts import Shift, side
from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.estimate.faults import LOOSE, channels_moved, fault_table
from pmucal_gpu.estimate.fit import triangle
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, LINE_PARAMETERS
from pmucal_gpu.model.line import Line
from pmucal_gpu.result import Likelihood

# Part of a recording's error is the same each time, so no run of them counts for more than this many.
_MOST_WORTH = 3
# Two sound instruments disagree by less than this many class limits.
_AGREEING = 1.5


@dataclass(frozen=True, eq=False)
class Hindsight:
    """A Gaussian on the latest recording's unknowns, from the first `recordings` of a series."""

    mean: Floats
    covariance: Floats
    recordings: int
    # The shifts that left sound instruments, and whose end is known.
    located: tuple[Shift, ...]

    def added_to(self, likelihood: Likelihood, reference: Line) -> Likelihood:
        count, lines = len(likelihood.channels), len(LINE_PARAMETERS)
        line = likelihood.line_offset + likelihood.line_slope @ likelihood.anchor
        scale = np.r_[likelihood.relative, np.ones(lines)]
        anchor = np.r_[likelihood.anchor, line]
        unknowns, slope = from_per_unit(anchor * scale, reference)
        slope = slope * scale
        told = _whitening(self.covariance) @ np.column_stack(
            [np.diag(slope), self.mean - unknowns + slope * anchor]
        )
        of_line = np.column_stack([-likelihood.line_slope, np.eye(lines), likelihood.line_offset])
        of_biases = np.column_stack(
            [likelihood.factor, np.zeros((len(likelihood.factor), lines)), likelihood.target]
        )
        rows = np.vstack([told, _whitening(likelihood.line_covariance) @ of_line, of_biases])
        root = triangle(rows[:, np.r_[count : count + lines, :count, -1]])
        spread = np.linalg.inv(root[:lines, :lines])
        return replace(
            likelihood,
            factor=root[lines:-1, lines:-1],
            target=root[lines:-1, -1],
            line_offset=spread @ root[:lines, -1],
            line_slope=-spread @ root[:lines, lines:-1],
            line_covariance=spread @ spread.T,
        )


def look_back(series: Series, shifts: Sequence[Shift], recordings: int) -> Hindsight:
    """The rest of the series is the latest recording itself, and must not count twice."""
    # Where the end is in doubt, either may have moved by any amount.
    moves = [
        Move(mover, move.shape)
        for shift in shifts
        for move in shift.moves
        for mover in dict.fromkeys((move.mover, *shift.movers))
    ]
    era = np.searchsorted(sorted(shift.first for shift in shifts), np.arange(recordings), side="right")
    weights = np.zeros(len(series))
    weights[:recordings] = np.minimum(1, _MOST_WORTH / np.bincount(era)[era])

    table = fault_table(series.settings, series.unknowns.channels)
    healthy_sd = dict(zip(table.channels, np.sqrt(np.diag(table.covariance(table.healthy))), strict=True))
    sound: dict[str, tuple[int, str, float]] = {}
    located = []
    for shift in shifts:
        mover, *rivals = shift.movers
        if rivals or not shift.matters or mover not in CHANNEL_BY_NAME or shift.first > recordings:
            continue
        agreed = abs(shift.before) < max(
            _AGREEING * table.limits[table.names.index(mover)], abs(shift.size) / 10
        )
        if agreed and abs(shift.before + side(mover) * shift.size) > abs(shift.before):
            located.append(shift)
            for channel in channels_moved(mover, table.channels):
                sound.setdefault(channel, (shift.first - 1, channel, LOOSE * healthy_sd[channel]))
    mean, covariance = series.foretold(moves, weights, [*sound.values()])
    kept = [series.unknowns.names.index(name) for name in (*table.channels, *LINE_PARAMETERS)]
    return Hindsight(mean[kept], covariance[np.ix_(kept, kept)], recordings, tuple(located))


def _whitening(covariance: Floats) -> Floats:
    sd = np.sqrt(np.diag(covariance)) + 1e-100
    strength, directions = np.linalg.eigh(covariance / np.outer(sd, sd))
    return directions.T / np.sqrt(np.maximum(strength, 1e-14))[:, None] / sd
