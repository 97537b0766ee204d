"""Ties and balances against the true biases, on the simulator's own shapes of drift and CT error."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.real_network import network_line
from pmucal_gpu import Settings, calibrate, load_result
from pmucal_gpu.common.progress import no_progress
from pmucal_gpu.fleet.line_files import read_line
from pmucal_gpu.model.equations import sequences
from pmucal_gpu.network.buses import connect
from pmucal_gpu.network.joint import calibrate_network
from pmucal_gpu.network.types import NetworkLine
from pmucal_gpu.simulate.instruments import draw_instruments
from pmucal_gpu.simulate.network import draw_network, record_network
from pmucal_gpu.simulate.nights import night_of
from tests.lines import holds

NIGHT = night_of(0, frames=288)


def test_ties_and_balances_hold_at_the_true_biases():
    """With class 1 CTs, and half of the lines recorded early and half late."""
    rng, lines, true = np.random.default_rng(0), [], {}
    network = [
        replace(branch, instruments=draw_instruments(345, branch.instruments["is"].rating / 1.3, "1", rng))
        for branch in draw_network(24, seed=6, phases=1)
    ]
    for count, (branch, recording, truth) in enumerate(record_network(network, NIGHT, {}, seed=6)):
        start, stop = (120, 288) if count % 2 else (0, 168)
        frames = recording.store.read(start, stop)
        result = calibrate(replace(recording, store=frames), branch.reference, Settings(grid=3, ct_class="1"))
        lines.append(network_line(branch, result))
        logs = np.log(sequences(truth.phases[..., start:stop])[:, 1] / frames.phasors).mean(axis=-1)
        true[branch.name] = np.concatenate([logs.real, logs.imag])

    found, misfits = connect(lines, no_progress), {"v": [], "i": []}
    for constraint in found.constraints:
        measured = sum(columns @ true[member.line.name][at] for member, at, columns in constraint.by_end)
        misfits[constraint.quantity].extend(measured - constraint.target)
    assert found.left_out == []
    for each in misfits.values():
        assert 0.2 < np.sqrt(np.mean(np.square(each))) < 1.2


def test_what_all_cts_share_at_light_load_is_not_put_on_the_vts():
    lines, true = [], {}
    network = draw_network(24, seed=6, phases=1)
    for branch, recording, truth in record_network(network, replace(NIGHT, load=0.15), {}):
        lines.append(network_line(branch, calibrate(recording, branch.reference, Settings(grid=3))))
        true[branch.name] = truth.bias["vs_ang"]
    found = {
        name: result.estimate.bias["vs_ang"] for name, result in calibrate_network(lines).results.items()
    }
    shared_error = np.mean([found[name].value - true[name] for name in true])
    assert abs(shared_error) < np.median([bias.high - bias.low for bias in found.values()]) / 4


def test_results_that_the_first_release_stored_take_part(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "store/format_1/fleet.zip", tmp_path)
    paths = {name: tmp_path / f"results/lines/{name}.h5" for name in ("B1-B2", "B1-B3", "B2-B4")}
    results = {name: read_line(path, ["summary"], alone=True) for name, path in paths.items()}
    results["B1-B3"] = calibrate(
        tmp_path / "recordings/B1-B3.csv", results["B1-B3"].reference, Settings(grid=3)
    )
    outcome = calibrate_network(
        [NetworkLine(name=n, from_bus=n[:2], to_bus=n[3:], result=result) for n, result in results.items()]
    )
    assert (outcome.summary.islands, outcome.summary.tied_buses, outcome.summary.left_out) == (1, 2, ())
    for name, path in paths.items():
        then, now = load_result(path), outcome.results[name]
        assert now.status == then.status
        assert holds(then.estimate.bias["vs_mag"], now.estimate.bias["vs_mag"].value)
