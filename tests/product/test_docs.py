"""The manual's `sh` and `python` examples run, its links lead somewhere, and its flags exist."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

from pmucal_gpu import Line, Source, calibrate
from pmucal_gpu.cli import app
from tests.support import ROOT, pmucal

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE_LINE = Line(kv=500, r_ohm=2.1, x_ohm=45, b_us=550)


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "(?:sh|python)")], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, command in (("sh", ["bash", "-ec"]), ("python", [sys.executable, "-c"])):
        for code in blocks(page, language):
            run = subprocess.run(
                [*command, code.replace("scripts/pmucal", "pmucal")],
                cwd=tmp_path,
                env=os.environ | {"PATH": path},
                capture_output=True,
                text=True,
            )
            assert run.returncode == 0, run.stderr


def test_the_readme_shows_what_the_command_prints():
    (command, *_), (shown,) = (blocks(ROOT / "README.md", language) for language in ("sh", "text"))
    printed = pmucal(*command.split()[1:], cwd=ROOT, env=os.environ | {"COLUMNS": "100"}).stdout.splitlines()
    for line in shown.splitlines():
        assert line.strip() == "…" or line in map(str.rstrip, printed)


def test_the_example_map_reads_the_example(tmp_path):
    (text,) = blocks(ROOT / "docs/inputs.md", "toml")
    (tmp_path / "map.toml").write_text(text)
    file = str(ROOT / "examples/line.csv")
    mapped = calibrate(Source(file=file, map=str(tmp_path / "map.toml")), EXAMPLE_LINE)
    assert mapped.estimate == calibrate(file, EXAMPLE_LINE).estimate


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_flags_exist(page):
    text = page.read_text(encoding="utf-8")
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\((?!http)(.*?)\)", text)):
        linked = page.parent / target if target else page
        assert linked.is_file()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in linked.read_text(encoding="utf-8").lower()
    commands = get_command(app).commands.values()
    flags = {flag for command in commands for parameter in command.params for flag in parameter.opts}
    assert set(re.findall(r"`(--[a-z-]+)", text)) <= flags | {"--help"}
