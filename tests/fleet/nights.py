"""A small fleet whose exports a test writes night by night."""

from dataclasses import replace

import numpy as np

from pmucal_gpu import Settings, calibrate_fleet
from pmucal_gpu.io import write_recording
from pmucal_gpu.model.recording import Frames, Recording
from pmucal_gpu.simulate.plain import Scenario, simulate
from tests.fleet.fleets import read_rows, write_rows

BASE = Scenario(frames=96, rate_hz=1 / 900, noise=5e-5)
MARCH_FIRST_S = 1_709_251_200  # 2024
QUICK = Settings(grid=3)


class Site:
    """Night 1 is 1 March 2024. A file's name may hold `{date}`."""

    def __init__(self, folder, names="ab", file="{name}.csv"):
        self.folder, self.out, self.file = folder, folder / "out", file
        self.rows = {
            name: {"name": name, "file": file.replace("{name}", name), "from_bus": name, "to_bus": "hub"}
            | vars(BASE.reference)
            for name in names
        }

    def path(self, name, night):
        return self.folder / self.rows[name]["file"].replace("{date}", f"2024-03-{night:02}")

    def export(self, night, names=None, *, days=1, dated=True, **bias):
        for name in names or self.rows:
            seed = 1000 * ord(name[0]) + night
            frames = simulate(replace(BASE, frames=round(96 * days), seed=seed, bias=bias)).store
            start_ns = np.int64((MARCH_FIRST_S + (night - 1) * 86400) * 10**9 if dated else 0)
            self.path(name, night).parent.mkdir(parents=True, exist_ok=True)
            recording = Recording(Frames(frames.time_ns + start_ns, frames.phasors), dated=dated)
            write_recording(recording, self.path(name, night))

    def manifest(self):
        return write_rows(self.folder / "lines.csv", list(self.rows.values()))

    def run(self, settings=QUICK, **options):
        return calibrate_fleet(self.manifest(), self.out, settings, **options)

    def news(self, settings=QUICK, **options):
        return [(item.line, item.code) for item in self.run(settings, **options).news]

    def days(self, name):
        """The first and last day of the month in each of the line's rows of history.csv."""
        rows = [row for row in read_rows(self.out / "history.csv") if row["name"] == name]
        return [(int(row["start"][8:10]), int(row["end"][8:10])) for row in rows]

    def summary(self):
        return {row["name"]: row for row in read_rows(self.out / "summary.csv")}
