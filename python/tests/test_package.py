"""The package as a whole: its command, stubs, examples, and behaviour in long calls."""

import _thread
import doctest
import importlib
import multiprocessing
import pkgutil
import re
import signal
import subprocess
import sys
import threading
import time
import tomllib

import pytest

import phaseless


def python(*arguments, cwd):
    done = subprocess.run([sys.executable, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_command_is_installed_and_of_the_librarys_version(command, root):
    version = tomllib.loads((root / "Cargo.toml").read_text())["package"]["version"]
    assert command("--version").stdout.split() == ["phaseless", phaseless.__version__] == ["phaseless", version]
    assert [command(*line).returncode for line in (["solve", "example:three-bus"], ["solve", "absent.dss"], ["solve"])] == [
        0,
        1,
        2,
    ]


def test_the_stubs_are_those_of_the_compiled_module(tmp_path, root):
    report = python(
        "-m", "mypy.stubtest", "phaseless._native", "--mypy-config-file", root / "python/pyproject.toml", cwd=tmp_path
    )
    assert "Success" in report


def test_the_examples_in_the_docstrings_run():
    names = ["phaseless", *(module.name for module in pkgutil.walk_packages(phaseless.__path__, "phaseless."))]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(own.failed for own in outcomes) == 0 and sum(own.attempted for own in outcomes) > 40


def test_the_tutorial_plots_angles(tmp_path, root):
    printed = python(root / "python/examples/tutorial.py", root / "dss-cases/north-american.dss", "angles.png", cwd=tmp_path)
    assert float(re.search(r"error (\S+) degrees", printed)[1]) < 0.03
    assert (tmp_path / "angles.png").read_bytes().startswith(b"\x89PNG")


def test_the_examples_in_the_manual_run(tmp_path, root, frame):
    frame.to_csv(tmp_path / "meters.csv", index=False)
    (tmp_path / "master.dss").write_text((root / "dss-cases/north-american.dss").read_text())
    (tmp_path / "fleet.csv").write_text("name,feeder,readings\nnorth,master.dss,meters.csv\n")

    blocks = re.findall(r"```python\n(.*?)```", (root / "docs/python.md").read_text(), re.DOTALL)
    guarded = "".join("    " + line for block in blocks for line in block.splitlines(keepends=True))
    (tmp_path / "manual.py").write_text(f"if __name__ == '__main__':\n{guarded}")
    python("manual.py", cwd=tmp_path)
    assert (tmp_path / "out/summary.parquet").exists()


@pytest.fixture
def ctrl_c():
    """A shell starts background jobs with Ctrl-C ignored, and a call that waits for it would then never end."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_ends_a_call_and_its_threads(ctrl_c):
    """The series would take years. The timer's thread can run only if the call has released the GIL."""
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        phaseless.series("example:solar-day", steps=10**12, nodes="farm.1")

    def is_idle():
        before = time.process_time()
        time.sleep(0.2)
        return time.process_time() - before < 0.05

    assert any(is_idle() for _ in range(100))


def test_a_long_call_shows_its_stage(monkeypatch, ctrl_c):
    class Screen:
        def write(self, text):
            if "step" in text:
                self.shown = text
                _thread.interrupt_main()

        def flush(self):
            pass

    monkeypatch.setattr(sys, "stderr", screen := Screen())
    with pytest.raises(KeyboardInterrupt):
        phaseless.series("example:solar-day", steps=10**12, nodes="farm.1", progress=True)
    assert re.search(r"step \d+ of 1000000000000", screen.shown)


def rows_of_a_day():
    return len(phaseless.simulate("example:three-bus", days=1).readings)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_a_forked_process_can_work_after_its_parent_has():
    rows = rows_of_a_day()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(rows_of_a_day).get(120) == rows
