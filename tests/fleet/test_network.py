"""The fleet's side of --network: what is stored, reused and undone."""

import shutil

import pytest

from pmucal_gpu import PmucalError, calibrate_fleet
from pmucal_gpu.network import joint
from tests.fleet.fleets import outcome, read_rows, write_rows


@pytest.fixture
def joint_steps(monkeypatch):
    """The lines that went into each network step."""
    steps, calibrate_network = [], joint.calibrate_network

    def recorded(lines, progress):
        steps.append(lines)
        return calibrate_network(lines, progress)

    monkeypatch.setattr(joint, "calibrate_network", recorded)
    return steps


def test_the_network_settles_lines_and_can_be_undone(demo, unbroken, out, calibrations, joint_steps):
    shutil.copytree(demo.parent / "unbroken", out)
    fleet = calibrate_fleet(demo, out, network=True)
    truth = {row["name"]: row for row in read_rows(demo.parent / "truth.csv")}
    summary = {row["name"]: row for row in read_rows(out / "summary.csv")}
    assert len(fleet.network.settled) >= 2
    for name in fleet.network.settled:
        result = fleet.lines[name]
        assert (result.status, result.line_by_line.status) == ("biased", "ambiguous")
        assert (summary[name]["status"], summary[name]["status_line_by_line"]) == ("biased", "ambiguous")
        for channel, bias in result.estimate.bias.items():
            assert (bias.p_fault > 0.9) == (abs(float(truth[name][channel])) > 0.005)

    assert calibrate_fleet(demo, out, network=True).network == fleet.network
    assert calibrate_fleet(demo, out).network is None
    assert outcome(out) == unbroken
    assert (len(joint_steps), calibrations) == (1, [])


def test_every_line_goes_in_with_its_own_result(manifest, out, tmp_path, joint_steps, remembering):
    calibrate_fleet(manifest, out, network=True)
    rows = read_rows(manifest)
    rows[0]["to_complete"], rows[2]["file"] = "yes", "absent.csv"
    calibrate_fleet(write_rows(manifest, rows), out, network=True)

    first, second, failed = joint_steps[1]
    assert (first.to_bus, first.to_complete, first.from_complete) == ("OAK", True, False)
    assert second.result.line_by_line is None
    assert second.result.estimate == joint_steps[0][1].result.estimate
    assert second.result.details.summary is not None
    assert failed.result.status == "failed"
    calibrate_fleet(manifest, tmp_path / "fresh", network=True)
    # The failed line keeps its last good result, which a fresh folder cannot have.
    for file in (f"lines/{row['name']}.h5" for row in rows[:2]):
        assert outcome(out)[file] == outcome(tmp_path / "fresh")[file]


def test_a_failed_network_step_leaves_the_line_by_line_report(manifest, out, monkeypatch):
    def exhausted(lines, progress):
        raise MemoryError("no room")

    monkeypatch.setattr(joint, "calibrate_network", exhausted)
    with pytest.raises(PmucalError, match=r"network step failed\. The machine ran out of memory"):
        calibrate_fleet(manifest, out, network=True)
    assert len(read_rows(out / "summary.csv")) == len(list(out.glob("lines/*.html"))) == 3
