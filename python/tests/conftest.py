import subprocess
import sys
from pathlib import Path

import pytest

import phaseless

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def feeder():
    return phaseless.Feeder.open(ROOT / "dss-cases/north-american.dss")


@pytest.fixture(scope="session")
def meters(feeder):
    return phaseless.simulate(feeder, days=3)


@pytest.fixture
def frame(meters):
    return meters.readings.to_pandas()


@pytest.fixture
def command(tmp_path):
    """Runs the installed command in the test's folder."""

    def run(*arguments):
        program = Path(sys.executable).with_name("phaseless")
        return subprocess.run([program, *map(str, arguments)], cwd=tmp_path, capture_output=True, text=True, check=False)

    return run
