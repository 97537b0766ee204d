"""Where a recording is. Free of heavy imports, for `--help`."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Source:
    """Where one line's phasors are, and how to read them. Each field is the flag of the same name."""

    file: str
    file_r: str | None = None
    sending: str | None = None
    receiving: str | None = None
    map: str | None = None
