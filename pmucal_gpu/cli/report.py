"""`pmucal report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pmucal_gpu.cli.progress import shown_progress
from pmucal_gpu.common.atomic import check_output
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.text import printable


def report(
    result: Annotated[Path, Argument(metavar="RESULT", help="A stored result, or a fleet's folder.")],
    out: Annotated[
        Path | None, Option(metavar="FILE.html", help="Where to write one line's page. [default: beside it]")
    ] = None,
    line: Annotated[str | None, Option(metavar="NAME", help="Draw this line of a fleet's folder.")] = None,
) -> None:
    """Draw the HTML report of a stored result."""
    from pmucal_gpu.fleet.folder import Folder
    from pmucal_gpu.fleet.publish import redraw
    from pmucal_gpu.fleet.reading import result_file

    folder = Folder(result)
    if not result.is_dir():
        if line is not None:
            raise InputError(f"{result}: --line chooses from a fleet's folder, and this is not a folder.")
        page = _draw_line(result, out)
    elif line is not None:
        page = _draw_line(result_file(folder, line), out)
    elif out:
        raise InputError(f"{result}: a fleet's pages stay in its folder. With --out, choose one by --line.")
    else:
        with shown_progress() as progress:
            redraw(folder, progress)
        page = folder.index
    print(printable(str(page)))


def _draw_line(path: Path, out: Path | None) -> Path:
    from pmucal_gpu.fleet.folder import Folder
    from pmucal_gpu.fleet.line_files import INDEX_LINK, page_of, read_label
    from pmucal_gpu.fleet.reading import read_history
    from pmucal_gpu.report.pages import line_page
    from pmucal_gpu.store.files import load_result, write_whole

    result = load_result(path)
    page = out or path.with_suffix(".html")
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{page}: a report is an HTML page; name a file that ends in .html.")
    check_output(page, [path])
    if label := read_label(path):
        history = read_history(Folder(path.absolute().parent.parent), label.name)
        index = INDEX_LINK if (page.parent / INDEX_LINK).is_file() else None
        write_whole(page, page_of(label.name, result, history, index))
    else:
        write_whole(page, line_page(result))
    return page
