"""The files that speak of the whole fleet, and pages drawn again from what is stored."""

from collections.abc import Callable, Container, Mapping
from pathlib import Path

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.progress import Progress
from pmucal_gpu.fleet.catalogue import Catalogue, read_catalogue
from pmucal_gpu.fleet.folder import Folder, claimed, file_stems
from pmucal_gpu.fleet.stored import Receipt, draw_page, read_receipt
from pmucal_gpu.report.brief import FleetRow, ranked
from pmucal_gpu.report.fleet_page import fleet_page
from pmucal_gpu.store.files import write_whole


def fleet_rows(
    folder: Folder, catalogue: Catalogue, receipts: Mapping[str, Receipt], unstored: Container[str] = ()
) -> list[FleetRow]:
    """The lines, those that most need attention first."""
    stems = file_stems([listing.name for listing in catalogue.lines])

    def address(file: Callable[[str], Path], name: str) -> str:
        return "" if name in unstored else f"{folder.lines.name}/{file(stems[name]).name}"

    return ranked(
        FleetRow(
            name=listing.name,
            from_bus=listing.from_bus,
            to_bus=listing.to_bus,
            result_file=address(folder.result, listing.name),
            page=address(folder.page, listing.name),
            brief=receipts[listing.name].brief,
        )
        for listing in catalogue.lines
    )


def write_index(folder: Folder, catalogue: Catalogue, rows: list[FleetRow]) -> None:
    write_whole(folder.index, fleet_page(Path(catalogue.manifest).name, rows, catalogue.network))


def draw_missing_pages(folder: Folder, stems: Mapping[str, str], progress: Progress) -> None:
    missing = [name for name, stem in stems.items() if not folder.page(stem).exists()]
    for done, name in enumerate(missing):
        progress("Drawing pages", done, len(missing))
        draw_page(folder, stems[name], name)


def redraw(folder: Folder, progress: Progress) -> None:
    """Draw the fleet's page, and each line's that is missing, from the stored results alone."""
    catalogue = read_catalogue(folder)
    stems = file_stems([listing.name for listing in catalogue.lines])
    with claimed(folder):
        receipts = {}
        for name, stem in stems.items():
            receipt = read_receipt(folder.result(stem))
            if receipt is None:
                raise InputError(f"{folder.result(stem)}: is missing or damaged. Run `pmucal fleet` again.")
            receipts[name] = receipt
        draw_missing_pages(folder, stems, progress)
        write_index(folder, catalogue, fleet_rows(folder, catalogue, receipts))


def stem_of(folder: Folder, name: str) -> str:
    stems = file_stems([listing.name for listing in read_catalogue(folder).lines])
    if name not in stems:
        raise InputError(f"{folder.root}: has no line named {name!r}. {folder.summary} lists them.")
    return stems[name]
