"""Where a recording is. Free of heavy imports, for `--help`."""

from dataclasses import dataclass
from typing import Literal, get_args

from pmucal_gpu.common.errors import InputError

AngleUnit = Literal["deg", "rad"]
DateOrder = Literal["dmy", "mdy", "ymd"]


@dataclass(frozen=True, kw_only=True)
class Source:
    """Where one line's phasors are, and how to read them. Each field is the flag of the same name."""

    file: str
    file_r: str | None = None
    sending: str | None = None
    receiving: str | None = None
    map: str | None = None
    ignore_status: bool = False
    angle_unit: AngleUnit | None = None
    date_order: DateOrder | None = None
    # One zone, or the sending and the receiving file's with a comma between.
    time_zone: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for flag, value, kind in (
            ("angle-unit", self.angle_unit, AngleUnit),
            ("date-order", self.date_order, DateOrder),
        ):
            if value is not None and value not in get_args(kind):
                raise InputError(f"--{flag} takes one of {', '.join(get_args(kind))}; got {value!r}.")
