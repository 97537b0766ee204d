"""What goes into the joint calibration, and what comes out."""

from dataclasses import dataclass

from pmucal_gpu.result import Result


@dataclass(frozen=True, kw_only=True)
class NetworkLine:
    """A line's own result, with `details.summary`, and where it is connected."""

    name: str
    from_bus: str
    to_bus: str
    result: Result
    # Whether the user declares that every branch at that bus is measured.
    from_complete: bool = False
    to_complete: bool = False


@dataclass(frozen=True, kw_only=True)
class LeftOut:
    """A line, one end of it, or a bus's current balance that took no part."""

    line: str | None
    bus: str | None
    code: str
    message: str


@dataclass(frozen=True, kw_only=True)
class FieldCheck:
    """An instrument, as `vr` or one phase as `vr_b`, whose test would settle the lines in `settles`."""

    line: str
    instrument: str
    bus: str
    settles: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class NetworkSummary:
    islands: int
    tied_buses: int
    balanced_buses: int
    # Lines that were ambiguous or lacked data by themselves, and now have a verdict.
    settled: tuple[str, ...]
    left_out: tuple[LeftOut, ...]
    # The most useful first.
    field_checks: tuple[FieldCheck, ...]


@dataclass(frozen=True, kw_only=True)
class NetworkOutcome:
    """`results` has every line that went in, by name."""

    results: dict[str, Result]
    summary: NetworkSummary
