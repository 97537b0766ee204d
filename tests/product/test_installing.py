"""The package installs outside the checkout with all its files, and the checkout's script runs anywhere."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, require

LINE = ["--kv", "500", "--r-ohm", "2.1", "--x-ohm", "45", "--b-us", "550"]
SHOW_KERNELS = "from pmucal_gpu.scan.backends import cuda_kernel as c; print(c.__file__, c.kernel_source())"


def output(*command, **options):
    return subprocess.check_output([str(part) for part in command], text=True, **options)


def shipped_files(package):
    files = (path for path in package.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(package).as_posix() for path in files}


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job(way, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("pmucal_gpu", "kernels"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    pip, alone = (sys.executable, "-m", "pip", "--quiet"), ("--no-deps", "--no-build-isolation")
    if way == "wheel":
        output(*pip, "wheel", *alone, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        require(shutil.which("git"), "git")
        git = "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for step in (["init", "-q"], ["add", "."], ["commit", "-q", "--no-gpg-sign", "-m", "Add everything"]):
            output(*git, *step)
        package = f"git+{source.as_uri()}"
    output(*pip, "install", *alone, "--target", site, package)

    kernels = {f"kernels/{name}" for name in shipped_files(ROOT / "kernels")}
    assert shipped_files(site / "pmucal_gpu") == shipped_files(ROOT / "pmucal_gpu") | kernels
    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    command = site / "bin/pmucal", "calibrate", ROOT / "examples/line.csv", *LINE, "--report", "line.html"
    assert output(*command, **there).startswith("BIASED")
    shown = output(sys.executable, "-c", SHOW_KERNELS, **there)
    assert shown.startswith(str(site))
    assert "scan_rows" in shown


def test_the_script_runs_from_any_folder(tmp_path):
    if not (ROOT / ".venv/installed-base").is_file():
        pytest.skip("scripts/setup has not built .venv here")
    shutil.copy(ROOT / "examples/line.csv", tmp_path / "a line.csv")
    (tmp_path / "link").symlink_to(ROOT / "scripts/pmucal")
    assert output("./link", "calibrate", "a line.csv", *LINE, cwd=tmp_path).startswith("BIASED")
