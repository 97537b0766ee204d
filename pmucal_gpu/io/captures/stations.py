"""A capture read through once, and its streams gathered by the stations that they report."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from ipaddress import ip_address
from itertools import pairwise
from pathlib import Path

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.text import moment
from pmucal_gpu.io.captures import RAW, opened
from pmucal_gpu.io.captures.configuration import Configuration, Station
from pmucal_gpu.io.captures.framing import SYNC
from pmucal_gpu.io.captures.packets import Packets
from pmucal_gpu.io.captures.receiver import Receiver
from pmucal_gpu.io.captures.stream import NO_CONFIGURATION, Run, Shelf, Stream
from pmucal_gpu.io.captures.transport import Connection, Network
from pmucal_gpu.io.names import words
from pmucal_gpu.io.notes import Notes

_PIECE_BYTES = 1 << 21
_MOST_NAMED = 5


@dataclass(eq=False)
class Reporter:
    """One station, through every reconnection and change of configuration."""

    name: str
    streams: list[Stream] = field(default_factory=list)
    # How each configuration describes it.
    forms: dict[Configuration, Station] = field(default_factory=dict)

    def runs(self) -> list[Run]:
        own = (run for stream in self.streams for run in stream.runs if run.configuration in self.forms)
        return sorted(own, key=lambda run: run.first_s)


def read_stations(path: Path, kind: str, shelf: Shelf, notes: Notes) -> list[Reporter]:
    streams = sorted(_streams(path, kind, shelf, notes), key=lambda stream: stream.idcode)
    senders: dict[tuple[str, int], list[Stream]] = defaultdict(list)
    for stream in streams:
        stream.finish()
        senders[stream.address, stream.idcode].append(stream)
    for alike in senders.values():
        _lend_configurations(alike)
    for stream in streams:
        stream.dropped[NO_CONFIGURATION] += sum(run.count for run in stream.runs if not run.configuration)
        stream.runs = [run for run in stream.runs if run.configuration]
    if not any(stream.runs for stream in streams):
        raise InputError(f"{path}: {_why_empty(streams, notes)}")
    _note_configurations(streams, notes)
    found = [
        reporter
        for alike in senders.values()
        for device in _devices(alike)
        for reporter in _reporters(device)
    ]
    _name_apart(found)
    return found


def _streams(path: Path, kind: str, shelf: Shelf, notes: Notes) -> list[Stream]:
    with opened(path) as file:
        if kind == RAW:
            receiver = Receiver(shelf)
            while piece := file.read(_PIECE_BYTES):
                receiver.feed(piece, last=False)
            receiver.feed(b"", last=True)
            return list(receiver.streams.values())
        packets, network = Packets(path, file, kind), Network()
        receivers: dict[Connection, Receiver] = {}
        for connection, piece, last in network.payloads(packets):
            source, _, _, ports = connection
            if connection not in receivers:
                if SYNC not in piece:
                    continue
                receivers[connection] = Receiver(shelf, str(ip_address(source)), int.from_bytes(ports[:2]))
            receivers[connection].feed(piece, last)
            if last and not receivers[connection].streams:
                del receivers[connection]
    if packets.cut_short:
        notes.add("capture_cut_short", "The file ends within a packet.")
    for link in sorted(network.unknown_links)[:_MOST_NAMED]:
        message = (
            f"Packets of link type {link} are left out: it is not Ethernet, Linux cooked, loopback or IP."
        )
        notes.add("capture_link_type", message, "warning")
    return [stream for receiver in receivers.values() for stream in receiver.streams.values()]


def _lend_configurations(alike: Sequence[Stream]) -> None:
    """A device may send its configuration over TCP and its data over UDP, or not be asked again."""
    offers = [(stream, offer) for stream in alike for offer in stream.configurations]
    for borrower in (stream for stream in alike if not stream.configuration and not stream.missed):
        runs, borrower.runs = borrower.runs, []
        for run in runs:
            fitting = [(lender, offer) for lender, offer in offers if offer.frame_bytes == run.frame_bytes]
            if len({offer for _, offer in fitting}) == 1:
                lender, offer = min(fitting, key=lambda pair: pair[0].port != borrower.port)
                lender.runs.append(replace(run, configuration=offer))
                lender.dropped += borrower.dropped
                borrower.dropped.clear()
            else:
                borrower.runs.append(run)


def _devices(alike: Sequence[Stream]) -> list[list[Stream]]:
    """Streams of one address and IDCODE are one device's, unless they run at once from different ports."""
    spans = {
        stream: (min(run.first_s for run in stream.runs), max(run.last_s for run in stream.runs))
        for stream in alike
        if stream.runs
    }
    devices: list[list[Stream]] = []
    for stream in sorted(spans, key=spans.__getitem__):
        for device in devices:
            if all(other.port == stream.port or spans[other][1] <= spans[stream][0] for other in device):
                device.append(stream)
                break
        else:
            devices.append([stream])
    return devices


def _reporters(device: Sequence[Stream]) -> list[Reporter]:
    found: dict[tuple[int, str, int], Reporter] = {}
    for stream in device:
        for configuration in filter(None, dict.fromkeys(run.configuration for run in stream.runs)):
            seen: Counter[tuple[int, str]] = Counter()
            for station in configuration.stations:
                # CFG-2 cuts a name that CFG-3 gives whole.
                seen[identity := (station.idcode, station.name[:16].strip())] += 1
                name = station.name if words(station.name) else f"PMU {station.idcode}"
                reporter = found.setdefault((*identity, seen[identity]), Reporter(name))
                reporter.forms[configuration] = station
                if stream not in reporter.streams:
                    reporter.streams.append(stream)
    return list(found.values())


def _name_apart(reporters: Sequence[Reporter]) -> None:
    """Devices often keep the name that they came with. Add the first thing that tells them apart."""
    namesakes: dict[tuple[str, ...], list[Reporter]] = defaultdict(list)
    for reporter in reporters:
        namesakes[words(reporter.name)].append(reporter)
    for alike in (alike for alike in namesakes.values() if len(alike) > 1):
        choices = (
            [f"ID {next(iter(reporter.forms.values())).idcode}" for reporter in alike],
            [f"stream {reporter.streams[0].idcode}" for reporter in alike],
            [f"at {reporter.streams[0].address}" for reporter in alike],
            [f"port {reporter.streams[0].port}" for reporter in alike],
            [f"no. {at + 1}" for at in range(len(alike))],
        )
        marks = next(marks for marks in choices if len(set(marks)) == len(alike))
        for reporter, mark in zip(alike, marks, strict=True):
            reporter.name += f" {mark}"


def _called(stream: Stream) -> str:
    return f"stream {stream.idcode}" + (f" from {stream.address}" if stream.address else "")


def _why_empty(streams: Sequence[Stream], notes: Notes) -> str:
    if orphans := [stream for stream in streams if stream.dropped[NO_CONFIGURATION]]:
        stream = orphans[0]
        cause = "no configuration frame (CFG-2 or CFG-3)"
        if stream.missed:
            cause = "only a damaged configuration frame"
        elif stream.configuration:
            cause = "no configuration frame that comes before them and fits them"
        return (
            f"holds {stream.dropped[NO_CONFIGURATION]:,} C37.118 data frames of {_called(stream)}, but "
            f"{cause}. Without one they cannot be read. Start the capture before the client connects, or "
            "join it to the earlier file that holds the configuration."
        )
    if any(stream.configuration for stream in streams):
        return "holds a C37.118 configuration frame, but no sound data frame."
    remarks = "".join(f" {finding.message}" for finding in notes.findings)
    return (
        "holds no C37.118 data frame with a right checksum. The traffic may be another protocol or "
        f"encrypted, or the capture may keep only the start of each packet.{remarks}"
    )


def _note_configurations(streams: Sequence[Stream], notes: Notes) -> None:
    for stream in [stream for stream in streams if stream.dropped[NO_CONFIGURATION]][:_MOST_NAMED]:
        message = (
            f"Data frames of {_called(stream)} are left out ({stream.dropped[NO_CONFIGURATION]:,}), because "
            "the configuration frame that was in force for them is missing or damaged."
        )
        notes.add("no_configuration", message, "warning")
    for stream in streams:
        changes = (run for last, run in pairwise(stream.runs) if run.configuration != last.configuration)
        if change := next(changes, None):
            message = (
                f"The configuration of {_called(stream)} changes at {moment(change.first_s, True)}. "
                "Each frame is read by the one in force."
            )
            notes.add("configuration_changed", message)
        if stream.doubted is not None and (later := stream.runs[stream.doubted :]):
            message = (
                f"The status word of {_called(stream)} announces a new configuration from "
                f"{moment(later[0].first_s, True)}, which the capture lacks. The old one is used: if a "
                "ratio or the order of the channels changed then, the later readings are wrong."
            )
            notes.add("configuration_announced", message, "warning")
