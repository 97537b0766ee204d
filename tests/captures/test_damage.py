"""Frames and packets cut, repeated, reordered and corrupted: the clean result, less the damaged part."""

from binascii import crc_hqx
from contextlib import suppress
from itertools import accumulate
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmucal_gpu import InputError
from pmucal_gpu.io.captures import stations, transport
from pmucal_gpu.io.captures.framing import find_frames
from tests.captures.decoded import decode_bytes
from tests.captures.wire import Device, Pmu, Route, flipped, pcap, pcapng, sealed

COUNT = 300
DEVICES = [Device((Pmu(floating=False, polar=False),)), Device((Pmu(digitals=1),), version=3)]
VALUES = DEVICES[0].values(COUNT)
SESSIONS = [device.session(VALUES) for device in DEVICES]
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)
sessions = st.integers(0, len(SESSIONS) - 1).map(SESSIONS.__getitem__)
anywhere, masks = st.integers(0, 10**6), st.integers(1, 255)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damage")


def read(folder, data):
    """Whatever frames come out must be right."""
    (stream,) = decode_bytes(folder, data)
    np.testing.assert_allclose(stream.phasors, VALUES[stream.numbers()], rtol=1e-4)
    return stream


@seeded
@given(
    sessions,
    st.dictionaries(
        st.integers(0, COUNT // 2 - 1).map(lambda half: 2 * half + 1),
        st.tuples(st.sampled_from(["corrupt", "cut", "repeat", "lose", "junk"]), anywhere, masks),
        max_size=12,
    ),
    st.sampled_from([211, 4096, 1 << 21]),
)
def test_a_raw_stream_loses_its_damaged_frames_and_counts_them(folder, session, harms, piece_bytes):
    parts, kept, counted = session[:1], [], 0
    for number, frame in enumerate(session[1:]):
        harm, at, mask = harms.get(number, ("none", 0, 0))
        part, copies = {
            "none": (frame, 1),
            "corrupt": (flipped(frame, at % len(frame), mask), 0),
            "cut": (frame[: 6 + at % (len(frame) - 8)], 0),
            "repeat": (frame * 2, 2),
            "lose": (b"", 0),
            "junk": (bytes([mask]) * (at % 14) + frame, 1),
        }[harm]
        parts.append(part)
        kept += [number] * copies
        counted += harm in ("corrupt", "cut")
    with patch.object(stations, "_PIECE_BYTES", piece_bytes):
        stream = read(folder, b"".join(parts))
    assert stream.numbers() == kept
    assert sum(stream.dropped.values()) == counted


@seeded
@given(sessions, st.integers(20, 400), st.integers(1, 12_000), st.integers(0, 99), st.booleans())
def test_tcp_loses_only_the_frames_of_lost_segments(folder, session, size, before_wrap, seed, batches):
    rng, sequence = np.random.default_rng(seed), 2**32 - before_wrap
    opening, *packets = Route().tcp(session, size, sequence)
    ends = list(accumulate(map(len, session)))
    lost = {at for at in range(ends[0] // size + 1, len(packets)) if rng.random() < 0.05}
    sent = [(at, packet) for at, packet in enumerate(packets) if at not in lost]
    sent += [pair for pair in sent if rng.random() < 0.2]
    # A sender may repeat its bytes in segments of another size.
    for at, packet in enumerate(Route().tcp(session, 2 * size, sequence)[1:]):
        if rng.random() < 0.1:
            sent.append((2 * at, packet))
            lost -= {2 * at, 2 * at + 1}
    sent.sort(key=lambda pair: pair[0] + rng.uniform(0, 5))
    with patch.object(transport, "_BATCH_BYTES", 16 * (size + 128) if batches else 1 << 22):
        stream = read(folder, pcap([opening] * (seed % 2) + [packet for _, packet in sent]))
    spans = (range(ends[n] // size, (ends[n + 1] - 1) // size + 1) for n in range(COUNT))
    # Across a gap, one frame's first bytes may stand in for another's that are the same.
    assert {n for n, span in enumerate(spans) if lost.isdisjoint(span)} <= set(stream.numbers())
    assert (np.diff(stream.numbers()) > 0).all()


@seeded
@given(sessions, st.sampled_from([4, 6]), st.sampled_from([16, 24, 1480]), st.integers(0, 99))
def test_udp_loses_only_the_frames_of_lost_fragments(folder, session, ip, size, seed):
    rng, route = np.random.default_rng(seed), Route(ip=ip)
    first, each = (len(route.udp([frame], size)) for frame in session[:2])
    packets = route.udp(session[:101], size)
    lost = {at for at in range(100 * each) if rng.random() < 0.03}
    order = sorted({*range(100 * each)} - lost, key=lambda at: at + rng.uniform(0, 6))
    stream = read(folder, pcapng(packets[:first][::-1] + [packets[first + at] for at in order]))
    assert sorted(stream.numbers()) == sorted({*range(100)} - {at // each for at in lost})


@seeded
@given(sessions, st.sampled_from(["tcp", "udp"]), st.lists(st.tuples(anywhere, anywhere, masks), max_size=5))
def test_a_corrupt_packet_costs_no_more_than_its_own_frames(folder, session, protocol, harms):
    packets = getattr(Route(), protocol)(session, 128)
    for which, at, mask in harms:
        which = 5 + which % (len(packets) - 5)
        packets[which] = flipped(packets[which], at % len(packets[which]), mask)
    # A segment with a wrong sequence number spoils the place where it lands, too.
    most = 2 * (128 // len(session[1]) + 2) if protocol == "tcp" else 1
    assert len(set(read(folder, pcap(packets)).numbers())) >= COUNT - most * len(harms)


@seeded
@given(sessions, st.sampled_from([pcap, pcapng]), anywhere)
def test_a_file_cut_anywhere_keeps_its_whole_packets(folder, session, write, at):
    packets = Route().udp(session[:40])
    whole = 2 + at % 38
    shortest, longest = (len(write(packets[:n])) - 24 * (write is pcapng) for n in (whole, whole + 1))
    stream = read(folder, write(packets)[: shortest + 1 + at % (longest - shortest - 12)])
    assert stream.numbers() == list(range(whole - 1))
    assert "capture_cut_short" in stream.codes


@settings(seeded, max_examples=120)
@given(sessions, st.sampled_from([pcap, pcapng]), st.lists(st.tuples(anywhere, masks), max_size=4), anywhere)
def test_a_file_damaged_anywhere_gives_right_frames_or_a_refusal(folder, session, write, harms, length):
    data = write(Route().tcp(session[:12], 90))
    for at, mask in harms:
        data = flipped(data, 12 + at % (len(data) - 12), mask)
    with suppress(InputError):
        read(folder, data[: 12 + length % (2 * len(data))])


@settings(seeded, max_examples=120)
@given(sessions, anywhere, masks)
def test_nonsense_under_a_right_checksum_is_read_or_refused(folder, session, at, mask):
    configuration = sealed(flipped(session[0][:-2], 14 + at % (len(session[0]) - 16), mask))
    with suppress(InputError), np.errstate(all="ignore"):
        (stream,) = decode_bytes(folder, b"".join([configuration, *session[1:4]]))
        assert len(stream.time_ns) == 3


@pytest.mark.parametrize("size", [16, 17, 90, 301])
def test_checksums_side_by_side_equal_those_one_by_one(size):
    rng = np.random.default_rng(size)
    frames = [sealed(b"\xaa\x02" + size.to_bytes(2) + rng.bytes(size - 6)) for _ in range(9000)]
    frames[::7] = [flipped(frame, rng.integers(4, size), rng.integers(1, 256)) for frame in frames[::7]]
    found, _ = find_frames(np.frombuffer(b"".join(frames), np.uint8))
    assert found.start.tolist() == [
        at * size for at, frame in enumerate(frames) if not crc_hqx(frame, 0xFFFF)
    ]
