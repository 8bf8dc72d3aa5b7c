import os
import shutil
import signal
import time
from concurrent.futures import CancelledError
from contextlib import suppress

import fsspec
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest
from distributed import Client, KilledWorker, WorkerPlugin
from fsspec.implementations.memory import MemoryFileSystem

import phaseless
from phaseless import fleet
from phaseless.fleet import _cluster, _job
from phaseless.fleet._manifest import read_manifest

NAMES = [f"f{k}" for k in range(8)]


@pytest.fixture(scope="module")
def client():
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, set_as_default=False) as client:
        yield client


@pytest.fixture
def manifest(tmp_path, root):
    for seed, name in enumerate(NAMES):
        folder = tmp_path / "inputs" / name
        folder.mkdir(parents=True)
        shutil.copy(root / "dss-cases/north-american.dss", folder / "network.dss")
        (folder / "master.dss").write_text("redirect Network.dss")
        phaseless.simulate(folder / "master.dss", days=2, seed=seed).readings.to_pandas().to_parquet(folder / "meters.parquet")

    rows = "".join(f"{name},{name}/master.dss,{name}/meters.parquet\n" for name in NAMES)
    (tmp_path / "inputs/fleet.csv").write_text("name,feeder,readings\n" + rows)
    return tmp_path / "inputs/fleet.csv"


def statuses(summary):
    return dict(zip(summary["feeder"], summary["status"], strict=True))


def assert_equal_to_a_serial_run(output, manifest):
    assert sorted(path.name for path in output.iterdir()) == ["results", "stamps", "summary.parquet"]
    for name in NAMES:
        serial = phaseless.retrieve(manifest.parent / name / "meters.parquet", feeder=manifest.parent / name / "master.dss")
        assert pq.ParquetFile(output / f"results/feeder={name}/part-0.parquet").read() == serial.to_arrow()
    assert sorted(pd.read_parquet(output / "results").feeder.unique()) == NAMES
    assert pl.read_parquet(output / "results")["feeder"].n_unique() == len(NAMES)


def test_a_second_run_does_only_what_is_missing_or_changed(client, manifest, tmp_path):
    output, inputs = tmp_path / "out", manifest.parent
    assert set(fleet.run(manifest, output, client=client)["status"]) == {"done"}

    with (inputs / "f0/network.dss").open("a") as script:
        script.write("\n! surveyed again")
    pd.read_parquet(inputs / "f1/meters.parquet").head(34 * 100).to_parquet(inputs / "f1/meters.parquet")
    (output / "results/feeder=f2/part-0.parquet").unlink()
    (output / "results/feeder=f3/part-0.parquet").write_bytes(b"cut")
    (output / "stamps/f4.json").write_text("[")

    second = fleet.run(manifest, f"file://{output}", client=client.scheduler.address)
    assert list(second["status"]) == ["done"] * 5 + ["skipped"] * 3
    assert_equal_to_a_serial_run(output, manifest)
    assert set(fleet.run(manifest, output, client=client, voltage_noise=0.002)["status"]) == {"done"}


def test_a_failure_is_a_row_and_removes_the_old_result(client, manifest, tmp_path):
    output = tmp_path / "out"
    fleet.run(manifest, output, client=client, command="solve")
    (manifest.parent / "f3/master.dss").write_text("redirect network.dss\nnew line.x lenght=1")

    with pytest.warns(phaseless.PhaselessWarning, match="1 failed"):
        summary = fleet.run(manifest, output, client=client, command="solve")
    assert statuses(summary) == dict.fromkeys(NAMES, "skipped") | {"f3": "failed"}
    assert "master.dss:2" in summary["error"][3] and not (output / "results/feeder=f3").exists()
    assert pq.read_table(output / "summary.parquet") == summary.to_arrow()


def test_a_worker_that_dies_in_mid_run_loses_nothing(client, manifest, tmp_path):
    """The first worker to write a result after three are there is killed with half of its file written."""

    def arm(results, marker):
        write_table = pq.write_table

        def write_and_die_once(table, file):
            if len(list(results.glob("*/*"))) >= 3:
                with suppress(FileExistsError):
                    marker.touch(exist_ok=False)
                    file.write(b"PAR1")
                    file.flush()
                    os.kill(os.getpid(), signal.SIGKILL)
            write_table(table, file)

        pq.write_table = write_and_die_once

    workers = set(client.run(os.getpid).values())
    client.run(arm, tmp_path / "out/results", tmp_path / "died")
    summary = fleet.run(manifest, tmp_path / "out", client=client)

    client.wait_for_workers(2)
    assert len(workers - set(client.run(os.getpid).values())) == 1
    assert set(summary["status"]) <= {"done", "skipped"}
    assert_equal_to_a_serial_run(tmp_path / "out", manifest)


def test_a_feeder_that_kills_every_worker_fails_alone(manifest, tmp_path):
    class DiesOnF3(WorkerPlugin):
        def setup(self, worker):
            from phaseless.fleet import _job

            bring_up_to_date = _job._bring_up_to_date

            def die_on_f3(entry, *rest):
                if entry.name == "f3":
                    time.sleep(1)  # Dask does not restart a worker that dies while it is still starting.
                    os.kill(os.getpid(), signal.SIGKILL)
                return bring_up_to_date(entry, *rest)

            _job._bring_up_to_date = die_on_f3

    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, set_as_default=False) as client:
        client.register_plugin(DiesOnF3())
        with pytest.warns(phaseless.PhaselessWarning, match="1 failed"):
            summary = fleet.run(manifest, tmp_path / "out", client=client, command="solve")
    assert [name for name, status in statuses(summary).items() if status == "failed"] == ["f3"]
    assert "KilledWorker" in summary["error"][3]


def test_warnings_reach_the_summary_of_every_run(client, tmp_path):
    table = pd.DataFrame({"name": ["day"], "feeder": ["example:solar-day"]})
    for status in ("done", "skipped"):
        with pytest.warns(phaseless.PhaselessWarning, match="1 have warnings"):
            summary = fleet.run(table, tmp_path, client=client, command="solve")
        assert summary["status"][0] == status and "daily mode" in summary["warnings"][0]

    with pytest.warns(phaseless.PhaselessWarning, match="not in the manifest, such as day"):
        summary = fleet.run(table.assign(name="other"), tmp_path, client=client, command="series", nodes=["farm"])
    assert summary["rows"][0] == 72


def test_mistakes_are_named_before_any_work(manifest, tmp_path):
    with pytest.raises(TypeError, match="voltage_nosie"):
        fleet.run(manifest, tmp_path / "out", voltage_nosie=0.1)
    with pytest.raises(phaseless.FileError):
        fleet.run(manifest, manifest / "out")

    manifest.write_text("name,feeder\na,one.dss\nA,two.dss\n")
    with pytest.raises(phaseless.InputError, match="taken") as raised:
        fleet.run(manifest, tmp_path / "out")
    assert raised.value.line == 3


@pytest.mark.parametrize(
    "content",
    [
        b"Name,Feeder\neast,gis\\e.dss\n",
        "Fleet list\r\n\r\nname;master;\r\neast;gis/e.dss;\r\n;;\r\n".encode("utf-16"),
        b'\xef\xbb\xbf# by hand\n"feeder"\t"name"\n gis/e.dss \t../east\n',
    ],
)
def test_a_manifest_is_read_as_it_was_saved(content, tmp_path):
    (tmp_path / "fleet.csv").write_bytes(content)
    [entry] = read_manifest(tmp_path / "fleet.csv")
    assert (entry.name, entry.paths) == ("east", {"feeder": str(tmp_path / "gis/e.dss")})


ONE = pd.DataFrame({"name": ["east"], "feeder": ["example:three-bus"]})


def test_a_cancelled_task_keeps_its_earlier_result(client, tmp_path, monkeypatch):
    fleet.run(ONE, tmp_path, client=client, command="solve")
    with monkeypatch.context() as patch:
        patch.setattr(_cluster, "_outcomes", lambda _, entries, job: ((entry, CancelledError()) for entry in entries))
        with pytest.warns(phaseless.PhaselessWarning, match="1 failed"):
            fleet.run(ONE, tmp_path, client=client, command="solve")
    assert statuses(fleet.run(ONE, tmp_path, client=client, command="solve")) == {"east": "skipped"}


def test_a_feeder_beyond_a_local_workers_share_of_memory_gets_all_of_it(tmp_path, monkeypatch):
    outcomes, limits = _cluster._outcomes, []

    def killed_at_first(client, entries, job):
        limits.append(max(client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit).values()))
        return outcomes(client, entries, job) if limits[1:] else [(entries[0], KilledWorker("east", None, 3))]

    monkeypatch.setattr(_cluster, "_outcomes", killed_at_first)
    assert statuses(fleet.run(ONE, tmp_path, command="solve", workers=2)) == {"east": "done"}
    assert limits[1] == pytest.approx(2 * limits[0])


def solve_here(output, feeder):
    entry = read_manifest(ONE.assign(feeder=feeder))[0]
    return _job.run_one(entry, _job.Job("solve", {}, output, 1))["status"]


def test_another_build_does_the_work_again(tmp_path, monkeypatch):
    assert [solve_here(str(tmp_path), "example:three-bus") for _ in range(2)] == ["done", "skipped"]
    monkeypatch.setattr(_job, "_build", lambda: "another")
    assert solve_here(str(tmp_path), "example:three-bus") == "done"


def test_a_listing_from_an_earlier_task_is_not_trusted(tmp_path):
    class Listed(MemoryFileSystem):
        """Remembers that a file was missing, as an object store's cached listing does."""

        protocol = "listed"

        @classmethod
        def _strip_protocol(cls, path):
            return super()._strip_protocol(path.removeprefix("listed://"))

        def isfile(self, path):
            return self.dircache.setdefault(path, super().isfile(path))

        def invalidate_cache(self, path=None):
            self.dircache.clear()

    fsspec.register_implementation("listed", Listed, clobber=True)
    assert not fsspec.filesystem("listed").isfile("/late.dss")
    fsspec.filesystem("listed").pipe("/late.dss", b"new circuit.c")
    assert solve_here(str(tmp_path), "listed://late.dss") == "done"


def test_a_folder_at_a_url_is_not_held_to_the_limit_of_an_archive(tmp_path, frame, feeder):
    frame.to_parquet(tmp_path / "meters.parquet")
    with (tmp_path / ".padding").open("wb") as padding:
        padding.truncate(257 << 20)
    found = [phaseless.inspect(folder, feeder=feeder).to_arrow() for folder in (tmp_path, f"file://{tmp_path}")]
    assert found[0] == found[1]
