"""Which of a recording's ends is the result's sending end. Names suggest it; the data must bear it out."""

from collections.abc import Mapping
from typing import Literal

from pmucal_gpu.apply.agreement import Agreement
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.names import ENDS as END_NAMES
from pmucal_gpu.io.names import words
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.model.channels import ENDS
from pmucal_gpu.model.recording import Recording, Terminal
from pmucal_gpu.options.source import Source
from pmucal_gpu.result import Result

Order = Literal["same", "exchanged", "unknown"]

# In squared standard deviations: no more than chance, beyond doubt, and plain to see.
CHANCE, _CLEAR, _PLAIN = 4.0, 9.0, 16.0
_NO_FIT = 20.0


def is_exchanged(
    recording: Recording,
    source: Source,
    result: Result,
    agreements: tuple[Agreement, Agreement],
    has_faults: bool,
    notes: Notes,
) -> bool:
    """Whether to read the ends the other way round. Refuses where neither way is sure enough.

    `has_faults` says that the ends' corrections differ by a fault, so that the wrong way would do harm.
    """
    as_read, exchanged = agreements
    then, now = result.terminals or _terminals_of(result.source), recording.terminals
    by_name = _order_by_name(then, now)
    by_name = "same" if by_name == "unknown" and source == result.source else by_name
    # The order of a wide export's columns says nothing. Flags, two files and the plain columns do.
    stated = (
        bool(source.sending or source.receiving or source.map or source.file_r) or now["s"].name in END_NAMES
    )
    lead = exchanged.corrected - as_read.corrected
    first, second = (_label(now[end], now) for end in ENDS)

    if lead < -_CLEAR and _helps(exchanged, has_faults, closely=True):
        if stated or by_name == "same":
            raise InputError(
                f"{recording.name}: the corrections fit only with the ends the other way round. If {second} "
                f"is the result's sending end, give it as the sending end: {_how(source, now)}."
            )
        message = f"This file lists the ends the other way round. The result's sending end is {second} here."
        notes.add("ends_exchanged", f"{message} It was written as vs and is.", "warning")
        return True
    if by_name == "exchanged" and not (stated and lead > _CLEAR):
        raise InputError(
            f"{recording.name}: its ends are named the other way round. The sending end is "
            f"{_label(then['s'], then)} in the result. Give it as the sending end: {_how(source, now)}."
        )
    if lead < -CHANCE or not _helps(as_read, has_faults, closely=has_faults and by_name != "same"):
        raise InputError(
            f"{recording.name}: the corrections do not make its two ends agree, either way round. It may be "
            "another line or already corrected, or an instrument has changed: calibrate again."
        )
    if has_faults and lead < (CHANCE if by_name == "same" else _CLEAR):
        raise InputError(
            f"{recording.name}: its data cannot show which end the corrections belong to. Use a recording "
            "with more load on the line, or calibrate this one."
        )
    if by_name != "same":
        basis = "The data shows" if lead > _CLEAR else "The ends' corrections hardly differ. It was assumed"
        message = f"Names do not settle the ends. {basis} that {first} is the result's sending end."
        notes.add("ends_by_data", message, "note" if lead > _CLEAR else "warning")
    if as_read.lasting > _NO_FIT:
        message = "The corrected ends still disagree, by more than a day's changes explain: calibrate again."
        notes.add("still_disagree", message, "warning")
    return False


def _helps(agreement: Agreement, has_faults: bool, *, closely: bool) -> bool:
    """A healthy line's corrections are within a day's changes, and need only do no harm."""
    if closely and agreement.corrected > agreement.uncorrected / 4 + _PLAIN:
        return False
    gain = agreement.uncorrected - agreement.corrected
    return gain > (0 if has_faults else -_CLEAR) and agreement.worst_harm < _PLAIN


def _terminals_of(source: Source | None) -> dict[str, Terminal]:
    """For a result that was stored before terminals were."""
    if source is None:
        return dict.fromkeys(ENDS, Terminal())
    return {
        "s": Terminal(name=source.sending or "", file=source.file),
        "r": Terminal(name=source.receiving or "", file=source.file_r or source.file),
    }


def _order_by_name(then: Mapping[str, Terminal], now: Mapping[str, Terminal]) -> Order:
    """By the first thing that tells the ends apart: whole, or else by words that one end alone has."""
    for key in ("name", "heading", "file"):
        old, new = ([words(getattr(terminals[end], key)) for end in ENDS] for terminals in (then, now))
        own_old, own_new = ([{*s} - {*r}, {*r} - {*s}] for s, r in (old, new))
        straight, crossed = (
            (
                sum(bool(a) and a == b for a, b in zip(old, new[::way], strict=True)),
                sum(len(a & b) for a, b in zip(own_old, own_new[::way], strict=True)),
            )
            for way in (1, -1)
        )
        if straight != crossed:
            return "same" if straight > crossed else "exchanged"
    return "unknown"


def _label(terminal: Terminal, both: Mapping[str, Terminal]) -> str:
    if both["s"].name != both["r"].name and terminal.name:
        return repr(terminal.name)
    return terminal.file


def _how(source: Source, now: Mapping[str, Terminal]) -> str:
    if source.file_r:
        return "put its file first"
    return f"--sending {now['r'].name!r} --receiving {now['s'].name!r}"
