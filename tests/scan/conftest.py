import sys

import pytest

from tests.scan.emulation.device import emulated_gpu, forget_trials


@pytest.fixture
def device():
    with emulated_gpu() as emulated:
        yield emulated


@pytest.fixture
def no_gpu(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    forget_trials()
    yield
    forget_trials()
