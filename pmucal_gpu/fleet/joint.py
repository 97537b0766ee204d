"""The network step over a fleet's stored lines, and its undoing."""

from contextlib import suppress
from dataclasses import replace

from pmucal_gpu.common.errors import InputError, PmucalError
from pmucal_gpu.common.progress import Progress
from pmucal_gpu.fleet.catalogue import Catalogue, read_catalogue
from pmucal_gpu.fleet.fingerprint import hashed
from pmucal_gpu.fleet.ledger import Ledger
from pmucal_gpu.fleet.stored import pack, read_line
from pmucal_gpu.network.types import NetworkLine


class NetworkStepError(PmucalError):
    """The joint calibration failed, which leaves each line's own result good."""


def revise_by_network(ledger: Ledger, catalogue: Catalogue, progress: Progress) -> Catalogue:
    """Revise every stored line, unless the last run did so from the same inputs."""
    inputs = _hash_of_inputs(ledger)
    stale = [receipt for receipt in ledger.calibrated() if receipt.network != inputs]
    with suppress(InputError):
        last = read_catalogue(ledger.folder)
        if last.network and last.network_inputs == inputs and not stale:
            return replace(catalogue, network=last.network, network_inputs=inputs)

    from pmucal_gpu.network.joint import calibrate_network

    lines = _network_lines(ledger, progress)
    try:
        outcome = calibrate_network(lines, progress)
    except Exception as error:
        raise NetworkStepError(
            f"The network step failed: {type(error).__name__}: {str(error).rstrip('.')}. "
            f"{ledger.folder.index} has each line's own result."
        ) from error
    for done, receipt in enumerate(stale):
        progress("Storing revised lines", done, len(stale))
        alone = read_line(ledger.folder, ledger.stems[receipt.name], alone=True)
        revised = replace(outcome.results[receipt.name], details=alone.details)
        ledger.record(pack(receipt.name, receipt.fingerprint, alone, revised=revised, network=inputs))
    return replace(catalogue, network=outcome.summary, network_inputs=inputs)


def undo_revisions(ledger: Ledger, catalogue: Catalogue, progress: Progress) -> Catalogue:
    """A run without the network gives each line's own result, whatever ran before it."""
    revised = [receipt for receipt in ledger.calibrated() if receipt.network]
    for done, receipt in enumerate(revised):
        progress("Restoring each line's own result", done, len(revised))
        alone = read_line(ledger.folder, ledger.stems[receipt.name], alone=True)
        ledger.record(pack(receipt.name, receipt.fingerprint, alone))
    return replace(catalogue, network=None, network_inputs="")


def _hash_of_inputs(ledger: Ledger) -> str:
    prints = {name: receipt.fingerprint for name, receipt in ledger.receipts.items()}
    return hashed(
        [(entry, prints[name].recipe, prints[name].content) for name, entry in ledger.entries.items()]
    )


def _network_lines(ledger: Ledger, progress: Progress) -> list[NetworkLine]:
    """Failed lines go in too: without them a bus's currents do not sum to zero."""
    lines = []
    for done, (name, entry) in enumerate(ledger.entries.items()):
        progress("Reading stored lines", done, len(ledger.entries))
        result = ledger.unstored.get(name) or read_line(
            ledger.folder, ledger.stems[name], ["summary"], alone=True
        )
        lines.append(
            NetworkLine(
                name=name,
                result=result,
                from_bus=entry.from_bus,
                to_bus=entry.to_bus,
                from_complete=entry.from_complete,
                to_complete=entry.to_complete,
            )
        )
    return lines
