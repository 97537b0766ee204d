"""The network step over a fleet's stored lines, and its undoing."""

import time
from collections.abc import Sequence
from dataclasses import replace

from pmucal_gpu.common.errors import PmucalError
from pmucal_gpu.common.progress import Progress
from pmucal_gpu.fleet.fingerprint import hashed
from pmucal_gpu.fleet.folder import Catalogue
from pmucal_gpu.fleet.job import explained, failed_result
from pmucal_gpu.fleet.line_files import LineLabel, label_of, pack, read_line
from pmucal_gpu.fleet.manifest import Entry
from pmucal_gpu.fleet.news import lags, newest_of
from pmucal_gpu.fleet.stored import StoredFleet
from pmucal_gpu.network.types import NetworkLine
from pmucal_gpu.result import Result


class NetworkStepError(PmucalError):
    """The joint calibration failed, which leaves each line's own result good."""


def revise_by_network(
    stored: StoredFleet, entries: Sequence[Entry], catalogue: Catalogue, progress: Progress
) -> Catalogue:
    """Revise every stored line, unless the last run did so from the same inputs."""
    labels = _calibrated(stored)
    prints = {label.name: (label.fingerprint.recipe, label.fingerprint.content) for label in labels}
    inputs = hashed([(entry, prints.get(entry.name)) for entry in entries])
    newest = newest_of((label.night for label in labels if label.night), time.time())
    # A line that has fallen behind keeps what the neighbours of its own night said.
    due = [
        label
        for label in labels
        if label.network != inputs and not (label.network and label.night and lags(label.night, (), newest))
    ]
    last = stored.last_catalogue
    if last and last.network and last.network_inputs == inputs and not due:
        return replace(catalogue, network=last.network, network_inputs=inputs)

    from pmucal_gpu.network.joint import calibrate_network

    lines = _network_lines(stored, entries, progress)
    try:
        outcome = calibrate_network(lines, progress)
    except Exception as error:
        raise NetworkStepError(
            f"The network step failed. {explained(error)} {stored.folder.index} has each line's own result."
        ) from error
    for done, label in enumerate(due):
        progress("Storing revised lines", done, len(due))
        _store_again(stored, label, outcome.results[label.name], inputs)
    return replace(catalogue, network=outcome.summary, network_inputs=inputs)


def undo_revisions(stored: StoredFleet, progress: Progress) -> None:
    """A run without the network gives each line's own result, whatever ran before it."""
    revised = [label for label in _calibrated(stored) if label.network]
    for done, label in enumerate(revised):
        progress("Restoring each line's own result", done, len(revised))
        _store_again(stored, label, None, "")


def _calibrated(stored: StoredFleet) -> list[LineLabel]:
    return [stored.labels[name] for name in stored.listings if not stored.has_failed(name)]


def _store_again(stored: StoredFleet, label: LineLabel, revised: Result | None, inputs: str) -> None:
    alone = read_line(stored.result_path(label.name), alone=True)
    result = replace(revised, details=alone.details) if revised else alone
    label = label_of(replace(label, network=inputs), result, label.night, label.marks)
    stored.store(pack(label, result, None, alone if revised else None))


def _network_lines(stored: StoredFleet, entries: Sequence[Entry], progress: Progress) -> list[NetworkLine]:
    """Failed lines go in too: without them a bus's currents do not sum to zero."""
    lines = []
    for done, entry in enumerate(entries):
        progress("Reading stored lines", done, len(entries))
        if stored.has_failed(entry.name):
            absent = failed_result("It has no recording of this date.", entry.line, None, entry.settings)
            result = stored.unstored.get(entry.name, absent)
        else:
            result = read_line(stored.result_path(entry.name), ["summary"], alone=True)
        lines.append(
            NetworkLine(
                name=entry.name,
                result=result,
                from_bus=entry.from_bus,
                to_bus=entry.to_bus,
                from_complete=entry.from_complete,
                to_complete=entry.to_complete,
            )
        )
    return lines
