import shutil
import sys

import pytest

from pmucal_gpu.scan import backends, dbscan
from tests.scan.emulation.device import Device
from tests.support import require


def forget_probes():
    backends._cuda_obstacle.cache_clear()
    dbscan.cuml_obstacle.cache_clear()


@pytest.fixture
def device(monkeypatch):
    """An emulated GPU, which the product finds and drives as it would a real one."""
    require(shutil.which("g++") and sys.platform == "linux", "g++ on Linux")
    emulated = Device()
    monkeypatch.setitem(sys.modules, "cupy", emulated)
    monkeypatch.setitem(sys.modules, "cuml.cluster", None)
    monkeypatch.setattr(backends, "driver_is_present", lambda: True)
    forget_probes()
    yield emulated
    forget_probes()


@pytest.fixture
def no_gpu(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    forget_probes()
    yield
    forget_probes()
