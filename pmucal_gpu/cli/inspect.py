"""`pmucal inspect`."""

import json
from dataclasses import asdict

from pmucal_gpu.cli.options import Json, with_source
from pmucal_gpu.cli.progress import shown_progress
from pmucal_gpu.options.source import Source


@with_source
def inspect(*, source: Source, as_json: Json = False) -> None:
    """Show what the reader sees: terminals, units, rate, gaps, and which ends belong together."""
    from pmucal_gpu.checks.inspection import inspect_source
    from pmucal_gpu.report.inspection import calibrate_command, describe

    with shown_progress() as progress:
        found = inspect_source(source, progress)
    if not as_json:
        print(describe(found, source))
        return
    lines = [
        {
            "sending": found.terminals[match.sending].name,
            "receiving": found.terminals[match.receiving].name,
            "command": calibrate_command(found, match, source),
        }
        for match in found.lines
    ]
    print(json.dumps({"format": 1, **asdict(found), "lines": lines}, indent=2, allow_nan=False))
