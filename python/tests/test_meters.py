import pickle

import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import phaseless


def errors(angles, meters, column="angle_deg"):
    both = angles.to_pandas().merge(meters.truth.to_pandas(), on=["time", "meter"], suffixes=("", "_true"))
    assert len(both) == len(angles)
    return ((both[column] - both[f"{column}_true"] + 180) % 360 - 180).abs(), both.sigma_deg


def test_angles_are_near_the_truth_and_are_the_commands(feeder, meters, frame, command, tmp_path, root):
    angles = phaseless.retrieve(frame, feeder=feeder)
    error, sigma = errors(angles, meters)
    assert error.mean() < 0.02 and (error < 2 * sigma).mean() > 0.9

    frame.to_parquet(tmp_path / "meters.parquet")
    done = command("retrieve", "meters.parquet", "--feeder", root / "dss-cases/north-american.dss", "-o", "angles.parquet")
    theirs = pd.read_parquet(tmp_path / "angles.parquet")
    assert done.returncode == 0 and angles.columns == list(theirs.columns)
    for title in angles.columns[2:]:
        np.testing.assert_array_equal(angles[title], theirs[title])


FORMS = {
    "polars": pl.from_pandas,
    "arrow in chunks": lambda frame: pa.Table.from_batches(pa.table(frame).to_batches(1000)),
    "a stream": lambda frame: pa.table(frame).to_reader(),
    "shuffled": lambda frame: frame.sample(frac=1, random_state=1),
    "an index": lambda frame: frame.set_index(["time", "meter"]),
    "an index with no name": lambda frame: frame.set_index("time").rename_axis(None),
    "nanoseconds and objects": lambda frame: frame.astype({"time": "datetime64[ns]", "meter": object}),
    "nullable": lambda frame: frame.convert_dtypes(),
    "times as text": lambda frame: frame.astype({"time": str}),
    "a date and a time": lambda frame: frame.assign(date=frame.time.dt.date, time=frame.time.dt.time),
    "a list beside": lambda frame: frame.assign(tags=[[1]] * len(frame)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_table_reads_alike(form, frame):
    assert phaseless.read(FORMS[form](frame)).to_arrow() == phaseless.read(frame).to_arrow()


def test_files_folders_and_urls_read_as_the_frame_does(frame, tmp_path):
    memory = fsspec.filesystem("memory")
    for day, part in frame.groupby(frame.time.dt.day):
        part.to_csv(tmp_path / f"{day}.csv", index=False)
        memory.pipe(f"/export/{day}.csv", (tmp_path / f"{day}.csv").read_bytes())
    for source in (tmp_path, sorted(tmp_path.iterdir()), "memory://export"):
        assert phaseless.read(source).to_arrow() == phaseless.read(frame).to_arrow()


def test_times_come_back_in_their_zone(feeder, frame):
    aware = frame.assign(time=frame.time.dt.tz_localize("America/Chicago"))
    for table, options in ((aware, {}), (frame, {"timezone": "America/Chicago"})):
        times = phaseless.retrieve(table, feeder=feeder, **options).to_pandas().time
        assert str(times.dt.tz) == "America/Chicago" and (times == aware.time).all()


def test_long_numeric_ids_keep_every_digit():
    frame = pd.DataFrame({"time": [1, 1], "meter": [2**53 + 1, 2**53], "volts": [230, 231]})
    assert sorted(phaseless.read(frame)["meter"]) == [str(2**53), str(2**53 + 1)]


def test_maps_and_tap_logs_may_be_tables(feeder):
    moving = phaseless.simulate(feeder, days=2, controls=True)
    frame = moving.readings.to_pandas().astype({"meter": str})
    renamed = frame.replace({"meter": {"oak1.1": "0042"}})
    places = pd.DataFrame({"meter": ["0042"], "at": ["oak1.1"]})

    angles = phaseless.retrieve(renamed, feeder=feeder, map=places, taps=moving.taps)
    assert "0042" in angles["meter"] and len(angles.taps) == 0
    with pytest.warns(phaseless.PhaselessWarning, match="taps="):
        estimated = phaseless.retrieve(frame, feeder=feeder).taps.to_pandas()
    both = estimated.merge(moving.taps.to_pandas(), on=["time", "regulator"])
    assert (both.tap_x == both.tap_y).mean() > 0.9


def test_a_learned_network_is_stored_and_serves_later_readings(tmp_path, root):
    meters = phaseless.simulate("example:three-bus", days=7)
    network = phaseless.learn(meters.readings, head=meters.head)
    network.save(tmp_path / "network.json")

    angles = phaseless.retrieve(meters.readings, learned=network)
    assert errors(angles, meters, "shift_deg")[0].mean() < 0.05
    for stored in (tmp_path / "network.json", pickle.loads(pickle.dumps(network))):
        np.testing.assert_allclose(
            phaseless.retrieve(meters.readings, learned=stored)["shift_deg"], angles["shift_deg"], atol=1e-12
        )
    assert phaseless.Learned.open(root / "tests/data/learned-v1.json").matrix("dv-dp").rows

    linear = phaseless.retrieve(meters.readings, feeder="example:three-bus", method="linear")
    assert linear.columns[-1] == "step_deg" and errors(linear, meters)[0].mean() < 0.05


@pytest.mark.filterwarnings("ignore::phaseless.PhaselessWarning")
def test_a_calibrated_feeder_with_its_map_gives_better_angles(feeder):
    wrong = phaseless.simulate(feeder, days=7, phase_error=0.2, seed=2)
    calibration = pickle.loads(pickle.dumps(phaseless.calibrate(wrong.readings, feeder=feeder)))
    assert len(wrong.faults) > 0 and "phase" in calibration["kind"]

    before = phaseless.retrieve(wrong.readings, feeder=feeder, trust_feeder=True)
    after = phaseless.retrieve(wrong.readings, feeder=calibration.feeder, map=calibration.map, trust_feeder=True)
    assert errors(after, wrong)[0].mean() < 0.03 < errors(before, wrong)[0].mean()


def test_a_study_scores_every_method():
    scores = phaseless.study("example:three-bus", days=np.int64(3), sweep={"voltage_noise": np.array([1e-4, 3e-3])}).to_pandas()
    quiet, noisy = scores.query("method == 'model-free' and phase.isna() and value.notna()").shift_rms_deg
    assert 0 < quiet < noisy < 0.2


def test_a_faulty_meter_is_a_warning_and_a_finding(feeder, frame):
    frame.loc[frame.meter == "oak2.1", ["kw", "kvar"]] *= -1
    with pytest.warns(phaseless.PhaselessWarning, match="oak2.1"):
        angles = phaseless.retrieve(frame, feeder=feeder)
    assert [(own.cause, own.meters) for own in angles.audit.findings] == [("reversed", ("oak2.1",))]
    assert (list(angles.findings["element"]), list(angles.findings["found"])) == (["oak2.1"], ["power reversed"])


@pytest.mark.parametrize(
    ("keywords", "exception", "words"),
    [
        ({"voltage_nosie": 0.1}, TypeError, "did you mean 'voltage_noise'"),
        ({"voltage_noise": "high"}, phaseless.InputError, "`voltage_noise`"),
        ({"voltage_noise": float("nan")}, phaseless.InputError, "voltage noise"),
        ({"date_order": "dmy"}, phaseless.InputError, "day-first"),
        ({"threads": 0}, phaseless.InputError, "`threads`"),
        ({"rows": "p"}, phaseless.InputError, "linear"),
        ({"all_nodes": True}, phaseless.InputError, "need `feeder`"),
        ({"map": 3}, TypeError, "`map` is a path or a table"),
        ({"power_bias": 0.001}, phaseless.InputError, "`power_bias` does nothing"),
        ({"learned": "network.json", "head": "grid"}, phaseless.InputError, "`head` does nothing"),
        ({"head": "gird"}, phaseless.InputError, "grid"),
    ],
)
def test_a_wrong_keyword_is_named(frame, keywords, exception, words):
    with pytest.raises(exception, match=words):
        phaseless.retrieve(frame, **keywords)


def test_a_keyword_that_would_do_nothing_is_refused(frame, feeder):
    with pytest.raises(phaseless.InputError, match="`x_over_r` is only for learning"):
        phaseless.calibrate(frame, feeder=feeder, x_over_r=2)
    with pytest.raises(phaseless.InputError, match="`model_error` needs `feeder`"):
        phaseless.learn(frame, model_error=0.1)


def test_a_failure_says_error_once_and_its_warnings_point_at_the_caller(frame):
    frame.loc[frame.meter == "oak2.1", ["kw", "kvar"]] *= -1
    with pytest.warns(phaseless.PhaselessWarning) as warned, pytest.raises(phaseless.InputError, match=r"^no meter reads"):
        phaseless.retrieve(frame, head="nowhere")
    assert {own.filename for own in warned} == {__file__}


def test_calibrate_does_not_advise_itself(feeder):
    wrong = phaseless.simulate(feeder, days=2, phase_error=0.2, seed=2)
    with pytest.warns(phaseless.PhaselessWarning, match="another phase"):
        audit = phaseless.calibrate(wrong.readings, feeder=feeder).audit
    assert "`calibrate`" not in repr(audit)


def test_an_audit_and_a_certificate_show_as_sentences(feeder):
    audit = phaseless.Audit({"skipped_rows": 2}, ("a <b> note",), ())
    assert repr(audit) == "Audit: 0 warnings\nnote: a <b> note\nskipped rows: 2"
    assert "<li>note: a &lt;b&gt; note</li>" in audit._repr_html_()
    assert "<li>the whole Jacobian: not proved invertible" in feeder.solve().certify()._repr_html_()


def test_a_wrong_table_is_named(frame):
    with pytest.raises(phaseless.InputError, match="inf") as raised:
        phaseless.read(frame.assign(kw=frame.kw.mask(frame.index == 2000, np.inf)))
    assert (raised.value.file, raised.value.line) == ("readings", 2001)

    for table in (pd.DataFrame(), frame.head(0), frame.drop(columns="time"), pd.DataFrame({"volts": [230, "x"]}), frame.volts):
        with pytest.raises(phaseless.InputError):
            phaseless.read(table)
    with pytest.raises(phaseless.InputError, match="`step_minutes`"):
        phaseless.simulate("example:three-bus", step_minutes=7.5)


def test_results_survive_a_pickle_and_show_users_text_as_text(feeder, frame):
    name = "<script>$x^$"
    places = pd.DataFrame({"meter": [name], "at": ["oak1.1"]})
    frame["meter"] = frame.meter.cat.rename_categories({"oak1.1": name})
    angles = phaseless.retrieve(frame, feeder=feeder, map=places)

    copy = pickle.loads(pickle.dumps(angles))
    assert copy.to_arrow() == angles.to_arrow() and copy.report == angles.report and copy.audit == angles.audit
    assert "&lt;script&gt;" in copy._repr_html_() and "<script" not in copy._repr_html_() + copy.report._repr_html_()

    axes = copy.plot([name])
    axes.figure.canvas.draw()
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), angles["shift_deg"][angles["meter"] == name])
