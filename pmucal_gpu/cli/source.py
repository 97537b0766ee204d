"""The arguments and flags that say where a recording is and how to read it."""

from typing import Annotated

from typer import Argument, Option

from pmucal_gpu.cli.options import flag_group
from pmucal_gpu.options.source import AngleUnit, DateOrder, Source


def source_from_flags(
    file: Annotated[
        str, Argument(metavar="FILE", help="A recording, a folder of them, or a quoted pattern.")
    ],
    file_r: Annotated[
        str | None, Argument(metavar="[FILE_R]", help="The receiving end, if it is in other files.")
    ] = None,
    sending: Annotated[str | None, Option(metavar="NAME", help="The terminal at the sending end.")] = None,
    receiving: Annotated[
        str | None, Option(metavar="NAME", help="The terminal at the receiving end.")
    ] = None,
    map: Annotated[str | None, Option(metavar="FILE", help="A TOML file that names the columns.")] = None,
    ignore_status: Annotated[
        bool, Option("--ignore-status", help="Keep frames that the status word marks as bad.")
    ] = False,
    angle_unit: Annotated[AngleUnit | None, Option(help="For angles whose unit is not stated.")] = None,
    date_order: Annotated[DateOrder | None, Option(help="For dates such as 01/02/2024.")] = None,
    time_zone: Annotated[
        str | None, Option(metavar="ZONE[,ZONE_R]", help="For stamps with no zone. [default: UTC]")
    ] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="For text that is not Unicode.")] = None,
) -> Source:
    return Source(
        file=file,
        file_r=file_r,
        sending=sending,
        receiving=receiving,
        map=map,
        ignore_status=ignore_status,
        angle_unit=angle_unit,
        date_order=date_order,
        time_zone=time_zone,
        encoding=encoding,
    )


with_source = flag_group("source", source_from_flags)
