"""JAX fixes its devices when it starts, so the tests of sharding get a process of their own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cases import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("part", ["stays_sharded", "not stays_sharded"])
def test_on_four_devices(part):
    cases = Path(__file__).with_name("on_four_devices.py")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", str(cases), "-k", part]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:]
