import pickle
import shutil
import warnings

import fsspec
import numpy as np
import pandas as pd
import pytest

import phaseless


def test_voltages_are_those_of_opendss(feeder, root):
    theirs = pd.read_csv(root / "dss-cases/north-american.voltages.csv").set_index("node")
    solution = feeder.solve()
    phasors = (theirs.volts * np.exp(1j * np.radians(theirs.angle_deg)))[solution.nodes]
    np.testing.assert_allclose(solution.voltages, phasors, rtol=1e-6)
    assert set(solution.taps) == {"reg_a", "reg_b", "reg_c"}


def test_the_jacobian_is_the_slope_of_the_injections():
    solution = phaseless.Feeder.open("example:three-bus").solve()
    ybus, by_angle = solution.matrix("ybus"), solution.matrix("ds-dtheta")
    assert ybus.rows == by_angle.columns == solution.nodes

    def injections(radians):
        voltages = solution.voltages * np.exp(1j * radians)
        return voltages * np.conj(ybus.to_scipy() @ voltages)

    turn = 1e-6 * np.eye(9)[4]
    slope = (injections(turn) - injections(-turn)) / 2e-6
    np.testing.assert_allclose(by_angle.to_scipy().toarray()[:, 4], slope, rtol=1e-6, atol=1)
    np.testing.assert_array_equal(solution.matrix("dp-dtheta").to_scipy().toarray(), by_angle.to_scipy().toarray().real)


def test_a_matrix_between_meters():
    solution = phaseless.Feeder.open("example:three-bus").solve()
    readings = phaseless.simulate(solution, days=1).readings
    matrix = solution.matrix("dv-dp", at=readings, without=["far.3"])
    assert "far.1" in matrix.rows and "far.3" not in matrix.rows
    assert matrix.to_scipy().diagonal()[matrix.rows.index("far.1")] > 0


def test_the_lemma_holds_and_its_misprint_does_not():
    solution = phaseless.Feeder.open("example:three-bus").solve()
    errors = solution.lemma().to_pandas().groupby("form").dp_dtheta.max()
    assert errors["lemma"] < 1e-12 and errors["misprinted"] > 1e-6
    assert phaseless.Feeder.open("example:two-bus").solve().certify().theorem2


def test_a_series_is_the_commands(command, tmp_path):
    assert command("series", "example:solar-day", "--states", "states.csv", "-o", "day.csv").returncode == 0
    day = phaseless.series("example:solar-day")
    for ours, file in ((day, "day.csv"), (day.states, "states.csv")):
        pd.testing.assert_frame_equal(
            ours.to_pandas(), pd.read_csv(tmp_path / file), check_dtype=False, check_categorical=False, rtol=1e-12
        )


def test_a_pickle_holds_every_file_of_the_feeder(tmp_path, root):
    folder = tmp_path / "feeder"
    folder.mkdir()
    shutil.copy(root / "dss-cases/three-bus.dss", folder / "Lines.DSS")
    (folder / "shape.csv").write_text("0.5\n1.0\n")
    (folder / "master.dss").write_text("redirect lines.dss\nnew loadshape.s npts=2 csvfile=shape.csv\nbatchedit load..* daily=s")

    feeder = phaseless.Feeder.open(folder / "master.dss")
    stored = pickle.dumps(feeder.solve())
    shutil.rmtree(folder)

    solution = pickle.loads(stored)
    np.testing.assert_array_equal(solution.voltages, feeder.solve().voltages)
    with pytest.warns(phaseless.PhaselessWarning, match="daily"):
        light, full = phaseless.series(solution.feeder, steps=2, nodes="far.1")["volts"]
    assert light > full == pytest.approx(abs(solution.voltages[6]))


def test_a_feeder_at_a_url_matches_names_as_windows_does(root):
    memory = fsspec.filesystem("memory")
    memory.pipe("/gis/Parts/Lines.dss", (root / "dss-cases/three-bus.dss").read_bytes())
    memory.pipe("/gis/main/master.dss", rb"redirect ..\parts\LINES.dss")
    assert phaseless.Feeder.open("memory://gis/main/master.dss").name == "three_bus"
    with pytest.raises(phaseless.FileError, match="no such file"):
        phaseless.Feeder.open("memory://gis/other.dss")


def test_an_error_keeps_its_file_line_and_hint_through_a_pickle():
    with pytest.raises(phaseless.InputError) as raised:
        phaseless.Feeder.from_script("new circuit.c\nnew line.a bus1=sourcebus bus2=b lenght=2")
    error = pickle.loads(pickle.dumps(raised.value))
    assert (error.file, error.line) == ("script.dss", 2) and "length" in error.hint
    assert "script.dss:2" in str(error) and len(error.diagnostics) == 1


def test_each_kind_of_failure_has_its_exception(tmp_path):
    with pytest.raises(phaseless.FileError) as missing:
        phaseless.Feeder.open(tmp_path / "absent.dss")
    assert pickle.loads(pickle.dumps(missing.value)).file.endswith("absent.dss")

    overloaded = "new circuit.c basekv=12.47\nnew line.a bus1=sourcebus bus2=far length=50\nnew load.l bus1=far kv=12.47 kw=1e5 vminpu=0 vlowpu=0"
    with pytest.raises(phaseless.NotConvergedError) as unsolved:
        phaseless.Feeder.from_script(overloaded).solve()
    assert unsolved.value.node.startswith("far.")


def test_a_remedy_names_its_keyword_and_a_warning_the_callers_line():
    script = "new circuit.c\nnew upfc.u bus1=sourcebus bus2=b"
    with pytest.raises(phaseless.InputError, match="skip_unsupported=True"):
        phaseless.Feeder.from_script(script)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        phaseless.Feeder.from_script(script, skip_unsupported=True)
    assert [(own.category, own.filename) for own in caught] == [(phaseless.PhaselessWarning, __file__)]
