"""The network step over a fleet's stored lines, and its undoing."""

from contextlib import suppress
from dataclasses import replace

from pmucal_gpu.errors import InputError
from pmucal_gpu.fleet.catalogue import read_catalogue
from pmucal_gpu.fleet.fingerprint import hashed
from pmucal_gpu.fleet.ledger import Ledger
from pmucal_gpu.fleet.stored import pack, read_line
from pmucal_gpu.network.types import NetworkLine, NetworkSummary
from pmucal_gpu.progress import Progress


def revise_by_network(ledger: Ledger, progress: Progress) -> tuple[NetworkSummary, str]:
    """Revise every stored line, unless the last run did so from the same inputs. Also returns their hash."""
    inputs = _hash_of_inputs(ledger)
    stale = [receipt for receipt in ledger.calibrated() if receipt.network != inputs]
    with suppress(InputError):
        last = read_catalogue(ledger.folder)
        if last.network and last.network_inputs == inputs and not stale:
            return last.network, inputs

    from pmucal_gpu.network import calibrate_network

    outcome = calibrate_network(_network_lines(ledger, progress), progress)
    for done, receipt in enumerate(stale):
        progress("Storing revised lines", done, len(stale))
        alone = read_line(ledger.folder, ledger.stems[receipt.name], alone=True)
        revised = replace(outcome.results[receipt.name], details=alone.details)
        ledger.record(pack(receipt.name, receipt.fingerprint, alone, revised=revised, network=inputs))
    return outcome.summary, inputs


def undo_revisions(ledger: Ledger, progress: Progress) -> None:
    """A run without the network gives each line's own result, whatever ran before it."""
    revised = [receipt for receipt in ledger.calibrated() if receipt.network]
    for done, receipt in enumerate(revised):
        progress("Restoring each line's own result", done, len(revised))
        alone = read_line(ledger.folder, ledger.stems[receipt.name], alone=True)
        ledger.record(pack(receipt.name, receipt.fingerprint, alone))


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
