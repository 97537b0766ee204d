"""Configurations, senders and files, each against the values that were written."""

import gzip
import struct
from dataclasses import replace

import numpy as np
import pytest

from pmucal_gpu import InputError
from pmucal_gpu.io.captures import capture_kind
from tests.captures.decoded import decode_bytes
from tests.captures.wire import START_S, Device, Phasor, Pmu, Route, flipped, pcap, pcapng, sealed

FLOATS = Device()
COUNTS = Device((Pmu(floating=False),))
# The same frame length as COUNTS, after a change of CT tap.
RETAPPED = Device((Pmu(phasors=(Phasor("V1", scale=10.0), Phasor("I1", True, 0.25)), floating=False),))
VALUES = COUNTS.values(60)


def one(folder, frames):
    (stream,) = decode_bytes(folder, frames if isinstance(frames, bytes) else b"".join(frames))
    return stream


def assert_holds(stream, numbers, values=VALUES):
    assert stream.numbers() == list(numbers)
    np.testing.assert_allclose(stream.phasors, values[list(numbers)], rtol=1e-4)


def offset_device(**changes):
    phasors = (Phasor("V1", False, 10.0, 0.5), Phasor("I1", True, 0.125, -2.0))
    return Device((Pmu("Côte-Saint-Luc substation", phasors=phasors, **changes),), version=3)


@pytest.mark.parametrize("polar", [False, True])
@pytest.mark.parametrize("fragments", [1, 2, 7])
def test_cfg_3_in_fragments_with_scales_and_offsets(tmp_path, polar, fragments):
    device = offset_device(polar=polar, floating=False, analogs=2, digitals=1)
    stream = one(tmp_path, device.configuration(fragments) + device.data(VALUES))
    assert_holds(stream, range(60))
    assert (stream.stations, stream.codes) == (["Côte-Saint-Luc substation"], set())


def test_a_cfg_3_that_lacks_a_fragment_is_none(tmp_path):
    device = offset_device(floating=False)
    first, _, last = device.configuration(3)
    with pytest.raises(InputError, match="only a damaged configuration frame"):
        one(tmp_path, [first, last, *device.data(VALUES)])


def test_a_cfg_2_does_not_undo_the_offsets_of_a_cfg_3(tmp_path):
    device = offset_device(floating=False)
    frames = device.session(VALUES)
    frames[30:30] = replace(device, version=2).configuration()
    assert_holds(one(tmp_path, frames), range(60))


def test_floats_are_not_scaled_and_a_cfg_3_that_would_is_named(tmp_path):
    for device, codes in ((FLOATS, set()), (offset_device(), {"unapplied_scale"})):
        stream = one(tmp_path, device.session(VALUES))
        assert_holds(stream, range(60))
        assert stream.codes == codes


def test_time_bases_agree_to_their_last_digit(tmp_path):
    true_ns = START_S * 10**9 + np.arange(60) * 10**9 // 30
    for base in (1_000_000, 16_777_215, 720):
        stream = one(tmp_path, replace(FLOATS, time_base=base).session(VALUES, quality={5: 0x7F}))
        assert np.abs(stream.time_ns - true_ns).max() <= 0.5e9 / base + 1


def test_a_channel_is_followed_when_it_moves_and_changes_form(tmp_path):
    moved = Device((Pmu(phasors=Pmu().phasors[::-1], polar=False, analogs=1),), time_base=16_777_215)
    for first, second, order in ((COUNTS, moved, -1), (moved, COUNTS, 1)):
        frames = first.session(VALUES[:25, ::-order]) + second.session(VALUES[25:, ::order], first=25)
        stream = one(tmp_path, frames)
        assert_holds(stream, range(60), VALUES[:, ::-order])
        assert stream.codes == {"configuration_changed"}


@pytest.mark.parametrize("place", [0, 1, 3, 5, 8, 16, 25, 60, -1])
def test_damage_to_a_configuration_costs_frames_only_if_it_was_new(tmp_path, place):
    def capture(device):
        (frame,) = device.configuration()
        middle = [flipped(frame, place % len(frame)), *device.data(VALUES[20:40], 20)]
        return one(tmp_path, COUNTS.session(VALUES[:20]) + middle + device.session(VALUES[40:], first=40))

    assert_holds(capture(COUNTS), range(60))
    changed = capture(RETAPPED)
    assert_holds(changed, [*range(20), *range(40, 60)])
    assert changed.dropped["no_configuration"] == 20


def test_frames_between_a_change_and_its_configuration_are_dropped(tmp_path):
    announced = COUNTS.session(VALUES[:20], status=dict.fromkeys(range(10, 20), 0x0400))
    frames = announced + RETAPPED.data(VALUES[20:25], 20)
    assert_holds(
        one(tmp_path, frames + RETAPPED.session(VALUES[25:], first=25)), [*range(20), *range(25, 60)]
    )
    assert one(tmp_path, frames).codes == {"configuration_announced"}
    unchanged = one(
        tmp_path, announced + COUNTS.data(VALUES[20:25], 20) + COUNTS.session(VALUES[25:], first=25)
    )
    assert_holds(unchanged, range(60))
    assert not unchanged.codes


def test_frames_before_the_first_configuration_are_counted(tmp_path):
    stream = one(tmp_path, b"".join(FLOATS.data(VALUES[:9]) + FLOATS.session(VALUES[9:], first=9))[5:])
    assert_holds(stream, range(9, 60))
    assert stream.dropped == {"no_configuration": 8}


@pytest.mark.parametrize("wrap", [b"".join, lambda frames: pcap(Route().tcp(frames))])
def test_no_configuration_is_the_cause_given(tmp_path, wrap):
    # CFG-1 says what a device can send, not what it does.
    capabilities = FLOATS.frame(2, FLOATS.configuration()[0][14:-2])
    with pytest.raises(
        InputError, match=r"capture: holds 60 C37.118 data frames of stream 7.* no configuration"
    ):
        one(tmp_path, wrap([capabilities, *FLOATS.data(VALUES)]))


def test_a_configuration_serves_its_senders_other_connections(tmp_path):
    packets = Route().tcp(COUNTS.session(VALUES[:20])) + Route().udp(COUNTS.data(VALUES[20:40], 20))
    packets += Route(client_port=50_001).tcp(COUNTS.data(VALUES[40:], 40))
    stream = one(tmp_path, pcap(packets + Route(host=2).udp(RETAPPED.data(VALUES))))
    assert_holds(stream, range(60))
    assert stream.codes == {"no_configuration"}


def test_a_connection_that_opens_again_on_the_same_ports(tmp_path):
    packets = Route().tcp(COUNTS.session(VALUES[:30]), 50, 1000)
    packets += Route().tcp(RETAPPED.session(VALUES[30:], first=30), 50, 1010)
    assert_holds(one(tmp_path, pcap(packets)), range(60))


@pytest.mark.parametrize(
    ("route", "device", "names"),
    [
        (Route(host=2), RETAPPED, ["ELM at 192.0.2.1", "ELM at 192.0.2.2"]),
        (Route(port=4800), RETAPPED, ["ELM port 4712", "ELM port 4800"]),
        (Route(client_port=9), replace(RETAPPED, idcode=8), ["ELM stream 7", "ELM stream 8"]),
    ],
)
def test_devices_that_keep_the_same_name_stay_apart(tmp_path, route, device, names):
    ends = Route().tcp(COUNTS.session(VALUES), 10), route.tcp(device.session(VALUES[::-1]), 10)
    first, second = decode_bytes(
        tmp_path, pcap([packet for pair in zip(*ends, strict=True) for packet in pair])
    )
    assert first.stations + second.stations == names
    assert_holds(first, range(60))
    assert_holds(second, range(60), VALUES[::-1])


def test_streams_that_take_turns_in_a_raw_file_keep_their_own_counts(tmp_path):
    other = Device((Pmu("OAK", 12, analogs=3),), idcode=8)
    ends = COUNTS.session(VALUES), other.session(VALUES[::-1])
    ends[1][11] = flipped(ends[1][11], 20)
    commands = other.frame(4, b"\0\2") + other.frame(1, b"An odd header")
    first, second = decode_bytes(tmp_path, commands + b"".join(a + b for a, b in zip(*ends, strict=True)))
    assert_holds(first, range(60))
    assert_holds(second, [*range(10), *range(11, 60)], VALUES[::-1])
    assert (first.dropped, second.dropped) == ({}, {"bad_checksum": 1})


def test_readings_that_look_like_a_header_are_readings(tmp_path):
    frames = FLOATS.session(FLOATS.values(400))
    for size in (18, len(frames[1]) + 18, 0xFFFF):
        header = struct.pack(">BBHH", 0xAA, 1, size, FLOATS.idcode)
        stream = one(tmp_path, frames[:1] + [sealed(f[:20] + header + f[26:-2]) for f in frames[1:]])
        assert (stream.numbers(), stream.dropped) == (list(range(400)), {})


def test_other_traffic_and_compression_change_nothing(tmp_path):
    noise = [np.random.default_rng(0).bytes(200_000), b"\xaa\x31\xff\xfe" * 50_000]
    packets = Route(host=9).tcp(noise) + Route().udp(FLOATS.session(VALUES)) + [b"", bytes(14), noise[0][:99]]
    stream = one(tmp_path, gzip.compress(pcapng(packets), 1))
    assert_holds(stream, range(60))
    assert (stream.dropped, stream.codes) == ({}, set())


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (pcap([]), "no C37.118 data frame"),
        (pcap([bytes(60)], link=105), "link type 105"),
        (
            pcap([packet[:64] for packet in Route().udp(FLOATS.session(VALUES))]),
            "only the start of each packet",
        ),
        (FLOATS.configuration()[0], "no sound data frame"),
        (flipped(pcap(Route().udp(FLOATS.session(VALUES))), 35), "byte 24: the pcap file's own record"),
        (flipped(pcapng(Route().udp(FLOATS.session(VALUES))), 72), "byte 68: the pcapng file's own record"),
        (gzip.compress(pcap(Route().udp(FLOATS.session(VALUES))))[:-99], "gzip file is damaged"),
    ],
    ids=range(7),
)
def test_refusals_name_the_cause(tmp_path, data, cause):
    with pytest.raises(InputError, match=cause):
        one(tmp_path, data)


def test_text_is_no_capture(tmp_path):
    (tmp_path / "text").write_text("ª1 linha,2ª2,crêQpe\n" * 20_000, encoding="latin-1")
    assert capture_kind(tmp_path / "text") == ""
