"""A simulated line sent over the wire gives what its clean CSV gives, in every command."""

from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from pmucal_gpu import InputError, Settings, Source, apply_corrections, calibrate, calibrate_fleet
from pmucal_gpu.checks import read_recording
from pmucal_gpu.cli import app
from tests.captures.wire import START_S, Device, Phasor, Pmu, Route, flipped, pcap, pcapng, sealed
from tests.io.exports import LINE, PLAIN, frames_of, phasors, plain_rows, three_phases, write

COUNT = 600
SETTINGS = Settings(backend="numpy", grid=5, trust=("vr", "ir"))
MEASURED = phasors(COUNT, bias={"is_mag": 0.02}, noise=3e-4)
VS, VR, IS, IR = MEASURED
ENDS = np.column_stack([VS, IS]), np.column_stack([VR, IR])
ELM, OAK = Pmu("ELM", 11), Pmu("OAK", 12, polar=False)
CONCENTRATOR = Device((ELM, OAK))
BOTH = np.hstack(ENDS)


def saved(path, data):
    path.write_bytes(data if isinstance(data, bytes) else b"".join(data))
    return str(path)


def read(*files, **options):
    return read_recording(Source(**dict(zip(("file", "file_r"), files, strict=False)), **options), LINE)


def two_devices(folder):
    sending, receiving = Device((ELM,), 1), Device((OAK,), 2, version=3, time_base=16_777_215)
    packets = Route(1).tcp(sending.session(ENDS[0])) + Route(2, ip=6).udp(receiving.session(ENDS[1]))
    return Source(file=saved(folder / "line.pcapng", pcapng(packets)))


def concentrator(folder):
    return Source(file=saved(folder / "line.bin", CONCENTRATOR.session(BOTH)))


def integers_a_file_each(folder):
    files = [
        saved(
            folder / f"{pmu.name}.pcap",
            pcap(Route().tcp(Device((replace(pmu, floating=False),)).session(end))),
        )
        for pmu, end in zip((ELM, OAK), ENDS, strict=True)
    ]
    return Source(file=files[0], file_r=files[1])


def a_folder_of_hours(folder):
    for first in (0, 300):
        saved(
            folder / f"{first}.pcap", pcap(Route().udp(CONCENTRATOR.session(BOTH[first:][:300], first=first)))
        )
    return Source(file=str(folder))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "line.csv"
    return calibrate(
        write(path, PLAIN, *plain_rows(START_S + np.arange(COUNT) / 30, MEASURED)), LINE, SETTINGS
    )


@pytest.mark.parametrize("form", [two_devices, concentrator, integers_a_file_each, a_folder_of_hours])
def test_a_capture_calibrates_as_the_csv_does(tmp_path, clean, form):
    result = calibrate(form(tmp_path), LINE, SETTINGS)
    assert (result.status, result.frames) == ("biased", clean.frames)
    assert result.estimate.explanations[0].channels == ("is_mag",)
    # Integers add their rounding to the noise.
    share = 0.1 if form is integers_a_file_each else 0.002
    for name, theirs in (clean.estimate.line | clean.estimate.bias).items():
        ours = (result.estimate.line | result.estimate.bias)[name]
        assert ours.value == pytest.approx(theirs.value, abs=share * (theirs.high - theirs.low) + 1e-9), name


def test_apply_and_fleet_take_a_capture(tmp_path, clean):
    source = two_devices(tmp_path)
    apply_corrections(clean, source, tmp_path / "ours.csv")
    apply_corrections(clean, clean.source, tmp_path / "theirs.csv")
    ours, theirs = (frames_of(read(str(tmp_path / f"{name}.csv"))) for name in ("ours", "theirs"))
    np.testing.assert_allclose(ours.phasors, theirs.phasors, rtol=1e-6)
    np.testing.assert_allclose(ours.time_ns - theirs.time_ns, 0, atol=1000)
    header = ["name", "file", "kv", "r_ohm", "x_ohm", "b_us"]
    row = ["L", "line.pcapng", LINE.kv, LINE.r_ohm, LINE.x_ohm, LINE.b_us]
    fleet = calibrate_fleet(write(tmp_path / "lines.csv", header, row), tmp_path / "out", SETTINGS, workers=1)
    assert fleet.lines["L"].estimate.explanations[0].channels == ("is_mag",)


def test_every_dropped_frame_is_counted_by_its_reason(tmp_path):
    values = BOTH.copy()
    values[10, 1], values[11, 2:] = np.nan, 0
    status = {20: 0x8000, 21: 0x2000, 22: 0x1000, 23: 0x0100, 24: 0x0800}
    frames = CONCENTRATOR.session(values, status=status, quality={30: 0x0F, 31: 6, 32: 5, 33: 0x10})
    frames[41], frames[43], frames[-1] = flipped(frames[41], 20), frames[43] * 2, frames[-1][:30]
    path = saved(tmp_path / "line.bin", frames)
    damaged = {"missing": 2, "bad_checksum": 1, "duplicate_time": 1, "cut_short": 1}
    flagged = {"bad_data": 1, "not_in_sync": 1, "sorted_by_arrival": 1, "time_error": 3}
    recording = read(path)
    assert recording.dropped == damaged | {f"status_{reason}": count for reason, count in flagged.items()}
    kept = np.delete(MEASURED, [10, 11, 20, 21, 22, 23, 30, 31, 40, COUNT - 1], axis=1)
    np.testing.assert_allclose(frames_of(recording).phasors, kept, rtol=1e-6)
    assert read(path, ignore_status=True).dropped == damaged


@pytest.mark.parametrize(
    ("version", "names"),
    [(2, "VA VB VC IA IB IC"), (2, "VALPM VBLPM VCLPM IAWPM IBWPM ICWPM"), (3, "BUS BUS BUS LINE LINE LINE")],
)
def test_three_phases_by_their_names_or_their_components(tmp_path, version, names):
    channels = tuple(Phasor(name, at > 2, component="abc"[at % 3]) for at, name in enumerate(names.split()))
    device = Device(tuple(replace(pmu, phasors=channels, hz=50) for pmu in (ELM, OAK)), version=version)
    values = np.column_stack([phase for phasor in BOTH.T for phase in three_phases(phasor)])
    recording = read(saved(tmp_path / "line.bin", device.session(values)))
    np.testing.assert_allclose(frames_of(recording).phasors, MEASURED, rtol=1e-6)
    np.testing.assert_allclose(
        frames_of(recording).phases, [three_phases(row) for row in MEASURED], rtol=1e-6
    )
    assert recording.frequency_hz == 50


def test_a_line_is_chosen_among_stations_that_share_nothing(tmp_path):
    bay = (Phasor("BUS V1"), Phasor("2 EAST I1", True), Phasor("WEST I1", True))
    pmus = (replace(ELM, phasors=bay), Pmu("ELM 2", 13), Pmu("SPARE", 14), OAK)
    values = np.column_stack([VS, IS, -IS, 0.4 * ENDS[0], 0 * ENDS[0], ENDS[1]])
    frames = Device(pmus).session(values)
    # Only "ELM 2" reports bad data.
    frames[1:] = [sealed(f[:44] + b"\x80\0" + f[46:-2]) for f in frames[1:]]
    recording = read(saved(tmp_path / "pdc.bin", frames), sending="EAST", receiving="OAK")
    np.testing.assert_allclose(frames_of(recording).phasors, MEASURED, rtol=1e-6)


def test_a_map_cannot_join_one_streams_voltage_to_anothers_current(tmp_path):
    (tmp_path / "map.toml").write_text(
        '[sending]\nv_mag = "ELM:V1 magnitude"\nv_ang = "ELM:V1 angle"\n'
        'i_re = "OAK:I1 real"\ni_im = "OAK:I1 imaginary"\n'
    )
    path = two_devices(tmp_path).file
    with pytest.raises(InputError, match="must be of one stream"):
        read(
            path, saved(tmp_path / "far.bin", Device((OAK,)).session(ENDS[1])), map=str(tmp_path / "map.toml")
        )


def test_voltages_alone_are_shown_and_refused_for_what_they_lack(tmp_path):
    device = Device((Pmu(phasors=tuple(Phasor(f"V{phase}") for phase in "ABC")),))
    frames = device.session(np.column_stack(three_phases(VS * 200e3 / abs(VS))))
    frames[5] = flipped(frames[5], 20)
    path = saved(tmp_path / "bus.pcap", pcap(Route().udp(frames)))
    with pytest.raises(InputError, match="no current"):
        calibrate(path, LINE)
    shown = CliRunner().invoke(app, ["inspect", path]).output
    for words in ("C37.118.2 pcap", "ELM", "200.00 kV", "30 frames a second", "599 frames", "1 bad checksum"):
        assert words in shown
