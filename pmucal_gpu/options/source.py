"""Where a recording is. Free of heavy imports, for `--help`."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pmucal_gpu.options.declaration import About, check_options

AngleUnit = Literal["deg", "rad"]
DateOrder = Literal["dmy", "mdy", "ymd"]


@dataclass(frozen=True, kw_only=True)
class Source:
    """Where one line's phasors are, and how to read them. Each field is the flag of the same name."""

    file: Annotated[
        str, About("A recording, a folder of them, or a quoted pattern.", "FILE", positional=True, path=True)
    ]
    file_r: Annotated[
        str | None, About("The receiving end, if it is in other files.", "FILE_R", positional=True, path=True)
    ] = None
    sending: Annotated[str | None, About("The terminal at the sending end.", "NAME")] = None
    receiving: Annotated[str | None, About("The terminal at the receiving end.", "NAME")] = None
    map: Annotated[str | None, About("A TOML file that names the columns.", "FILE", path=True)] = None
    ignore_status: Annotated[bool, About("Keep frames that the status word marks as bad.")] = False
    status_base: Annotated[Literal["dec", "hex"] | None, About("For a status word such as 800.")] = None
    angle_unit: Annotated[AngleUnit | None, About("For angles whose unit is not stated.")] = None
    date_order: Annotated[DateOrder | None, About("For dates such as 01/02/2024.")] = None
    # One zone, or the sending and the receiving file's with a comma between.
    time_zone: Annotated[str | None, About("For stamps with no zone. [default: UTC]", "ZONE[,ZONE_R]")] = None
    encoding: Annotated[str | None, About("For text that is not Unicode.", "NAME")] = None

    def __post_init__(self) -> None:
        check_options(self)
