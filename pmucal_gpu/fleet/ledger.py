"""What a run knows of each line, kept in step with the folder."""

from collections.abc import Sequence

from pmucal_gpu.common.errors import PmucalError
from pmucal_gpu.common.progress import Progress
from pmucal_gpu.fleet.fingerprint import Fingerprint, is_current
from pmucal_gpu.fleet.folder import Folder, file_stems
from pmucal_gpu.fleet.job import failed_result
from pmucal_gpu.fleet.manifest import Entry
from pmucal_gpu.fleet.stored import Parcel, Receipt, deliver, read_receipt
from pmucal_gpu.report.brief import brief_of
from pmucal_gpu.result import Result

# One file may be held by a viewer. This many in a row means that the disk is full or gone.
_MOST_FAILED_WRITES = 10


class Ledger:
    def __init__(self, folder: Folder, entries: Sequence[Entry]) -> None:
        self.folder = folder
        self.entries = {entry.name: entry for entry in entries}
        self.stems = file_stems(list(self.entries))
        self.receipts: dict[str, Receipt] = {}
        # Lines whose files could not be written, so that only this run knows of their failure.
        self.unstored: dict[str, Result] = {}
        self._failed_writes = 0

    def resume(self, progress: Progress) -> list[Entry]:
        """Take over the stored lines that are still good, and return the others."""
        for done, (name, entry) in enumerate(self.entries.items()):
            progress("Checking stored lines", done, len(self.entries))
            receipt = read_receipt(self.folder.result(self.stems[name]))
            if receipt and is_current(receipt.fingerprint, entry):
                self.receipts[name] = receipt
        return [entry for name, entry in self.entries.items() if name not in self.receipts]

    def record(self, parcel: Parcel) -> None:
        name = parcel.receipt.name
        try:
            deliver(self.folder, self.stems[name], parcel)
        except PmucalError as error:
            self._failed_writes += 1
            if self._failed_writes >= _MOST_FAILED_WRITES:
                raise PmucalError(
                    f"{error} Finished lines are kept; run the command again to go on."
                ) from None
            result = self.unstored[name] = failed_result(self.entries[name], str(error))
            self.receipts[name] = Receipt(name=name, fingerprint=Fingerprint(), brief=brief_of(result))
        else:
            self._failed_writes = 0
            self.receipts[name] = parcel.receipt

    def calibrated(self) -> list[Receipt]:
        """The lines that did not fail, in the manifest's order."""
        receipts = (self.receipts[name] for name in self.entries)
        return [receipt for receipt in receipts if receipt.brief.status != "failed"]
