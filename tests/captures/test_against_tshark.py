"""Phasors and times against Wireshark's, which is only ever given files."""

import itertools
import re
import shutil
import subprocess
from collections import defaultdict
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.captures.decoded import decode
from tests.captures.wire import LINKS, Device, Phasor, Pmu, Route, pcap, pcapng
from tests.support import outside_data, require


def tshark(path):
    """For each stream's IDCODE, its data frames' times in seconds and their phasors."""
    require(shutil.which("tshark"), "tshark")
    command = ["tshark", "-n", "-r", str(path), "-O", "synphasor", "-Y", "synphasor"]
    text = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120).stdout
    streams = defaultdict(list)
    for frame in text.split("\nIEEE C37.118 Synchrophasor Protocol, ")[1:]:
        if frame.startswith("Data Frame"):
            stamp = re.search(r"SOC time stamp: (.*?)\.", frame)[1]
            second = datetime.strptime(stamp, "%b %d, %Y %H:%M:%S").replace(tzinfo=UTC).timestamp()
            milliseconds = float(re.search(r"Fraction of second: (\S+)", frame)[1])
            phasors = [complex(float(x), float(y)) for x, y in re.findall(r"alt +(\S+)\+j *(\S+)[VA]", frame)]
            streams[int(re.search(r"Stream source ID\): (\d+)", frame)[1])].append(
                (second + milliseconds / 1e3, phasors)
            )
    return [tuple(map(np.array, zip(*streams[idcode], strict=True))) for idcode in sorted(streams)]


def assert_same(path):
    """To the three decimals that tshark prints. Gives the number of phasors."""
    ours = decode(path)
    for own, (time_s, phasors) in zip(ours, tshark(path), strict=True):
        assert own.phasors.shape == phasors.shape
        np.testing.assert_allclose(own.phasors, phasors, rtol=0, atol=7.1e-4)
        np.testing.assert_allclose(own.time_ns / 1e9, time_s, rtol=0, atol=2e-6)
        assert not own.dropped
    return sum(own.phasors.size for own in ours)


def test_the_public_samples():
    names = ("1PMU_UDP", "2PMUsInSync_TCP", "4in1PMU_TCP")
    assert sum(assert_same(outside_data(f"captures/C37.118_{name}.pcap")) for name in names) == 71_965


def test_the_public_raw_stream(tmp_path):
    raw = outside_data("captures/pypmu_int_rect.bin")
    data = raw.read_bytes()
    (tmp_path / "wrapped").write_bytes(pcap(Route().udp([data[:454], data[454:]])))
    np.testing.assert_allclose(decode(raw)[0].phasors, tshark(tmp_path / "wrapped")[0][1], atol=7.1e-4)


def every_form(version, idcode):
    """A concentrator with a station of each form."""
    offset = 0.4 * (version == 3)
    phasors = (Phasor("VA", False, 9.15527, offset, "a"), Phasor("IA", True, 0.45776, -offset, "a"))
    pmus = [
        Pmu(f"S{idcode} {at}", at, phasors, polar, floating, at % 3, at % 2, other)
        for at, (polar, floating, other) in enumerate(itertools.product((False, True), repeat=3))
    ]
    return Device(tuple(pmus), idcode, version, 16_777_215 if idcode % 2 else 1_000_000)


def test_every_form_over_every_link_and_protocol(tmp_path):
    sections, expected = [], 0
    for idcode, (link, ip, version, protocol) in enumerate(
        itertools.product(LINKS, (4, 6), (2, 3), ("tcp", "udp")), 1
    ):
        device, route = every_form(version, idcode), Route(idcode, ip=ip, link=link)
        values = device.values(6, idcode)
        values[3, :2] = values[4, 8:10] = np.nan
        packets = getattr(route, protocol)(device.session(values), 104)
        sections.append(pcapng(packets, link, "<>"[idcode % 3 == 0]))
        expected += values.size
    (tmp_path / "all").write_bytes(b"".join(sections))
    assert assert_same(tmp_path / "all") == expected


@pytest.mark.parametrize(("order", "magic"), [("<", 0xA1B23C4D), (">", 0xA1B2C3D4)])
def test_a_configuration_that_changes_while_the_sequence_number_wraps(tmp_path, order, magic):
    before = Device((Pmu(floating=False),))
    after = replace(
        before,
        pmus=(Pmu(phasors=(Phasor("V1", scale=20), Phasor("I1", True, 2)), polar=False, floating=False),),
    )
    frames = before.session(before.values(300)) + after.session(after.values(300), first=300)
    (tmp_path / "one").write_bytes(pcap(Route().tcp(frames, 97, 2**32 - 5000), order=order, magic=magic))
    assert assert_same(tmp_path / "one") == 1200
