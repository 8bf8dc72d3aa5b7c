"""The pages in a real browser. It needs `pip install pytest playwright`, and Chromium and phaseless on the PATH."""

import csv
import itertools
import re
import shutil
import subprocess

import pytest
from playwright.sync_api import sync_playwright

MARKUP = "</script><img src=x onerror=alert(1)>&amp;"
DESKTOP, PHONE = 1280, 360
FEEDER = "--feeder example:north-american"

COMMANDS = {
    "angles": f"retrieve marked.csv --map map.csv {FEEDER} -o angles.csv",
    "no-model": "retrieve marked.csv --head grid -o shifts.csv",
    "linear": "retrieve small/readings.csv --feeder example:three-bus --method linear -o linear.csv",
    "one-step": "retrieve one.csv --feeder example:three-bus -o one-angle.csv",
    "calibration": f"calibrate wrong/readings.csv {FEEDER} -o calibrated",
    "calibrated": f"retrieve wrong/readings.csv {FEEDER} -o wrong.csv",
    "network": "learn marked.csv --head grid -o network.json",
    "series": "series example:solar-day -o day.csv",
    "study": "study example:three-bus --days 2",
    "large": "retrieve large/readings.csv --feeder large.dss --trust-feeder -o large.parquet",
}


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def write_marked_readings(folder):
    """One meter is named in markup, and has an outage of three steps and one gross error."""
    readings = rows(folder / "sound/readings.csv")
    own = [row for row in readings if row["meter"] == "oak2.1"]
    for step, row in enumerate(own):
        row["meter"] = MARKUP
        row["volts"] = float(row["volts"]) * (0 if step in (40, 41, 42) else 1.05 if step == 100 else 1)

    with (folder / "marked.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, readings[0])
        writer.writeheader()
        writer.writerows(readings)
    (folder / "map.csv").write_text(f"meter,at\n{MARKUP},oak2.1\n")


def write_large_feeder(folder):
    """A trunk with 50 laterals of 100 homes."""
    lines = ["new circuit.large basekv=12.47 bus1=t0"]
    for lateral in range(1, 51):
        phase = 1 + lateral % 3
        lines.append(f"new line.t{lateral} bus1=t{lateral - 1} bus2=t{lateral} length=0.2")
        for home in range(100):
            before = f"h{lateral}_{home - 1}" if home else f"t{lateral}"
            lines.append(f"new line.h{lateral}_{home} phases=1 bus1={before}.{phase} bus2=h{lateral}_{home}.{phase} length=0.1")
            lines.append(f"new load.h{lateral}_{home} phases=1 bus1=h{lateral}_{home}.{phase} kv=7.2 kw=2")
    (folder / "large.dss").write_text("\n".join(lines))


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")

    def run(line):
        subprocess.run(["phaseless", *line.split()], cwd=folder, check=True)

    run("simulate example:north-american --days 3 -o sound")
    run("simulate example:north-american --days 3 --phase-error 0.2 --seed 2 -o wrong")
    run("simulate example:three-bus --days 1 -o small")
    write_large_feeder(folder)
    run("simulate large.dss --days 3 -o large")
    write_marked_readings(folder)
    (folder / "one.csv").write_text("time,meter,volts,kw,kvar\n1,far.1,2400,100,20\n")

    for name, line in COMMANDS.items():
        run(f"{line} --html {name}.html")
    return folder


@pytest.fixture(scope="session")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser, folder):
    """Opens a page. A console error, a dialog or a request for anything else then fails the test."""
    page, faults = browser.new_page(), []
    page.on("console", lambda message: faults.append(message.text) if message.type == "error" else None)
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("request", lambda request: None if request.is_navigation_request() else faults.append(request.url))

    def visit(name, width=DESKTOP):
        page.set_viewport_size({"width": width, "height": 900})
        page.goto((folder / f"{name}.html").as_uri())
        return page

    yield visit
    page.close()
    assert faults == []


@pytest.mark.parametrize("width", [DESKTOP, PHONE])
@pytest.mark.parametrize("name", COMMANDS)
def test_every_page_fits_its_screen(visit, name, width):
    page = visit(name, width)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("svg:visible").count() > 0 and page.locator("img").count() == 0
    assert not re.search(r"`|NaN|undefined|Infinity", page.inner_text("body"))


@pytest.mark.parametrize("name", ["angles", "no-model"])
def test_a_meter_is_found_by_name_with_what_was_left_out(visit, name):
    page = visit(name)
    page.fill("#search", MARKUP)
    assert page.inner_text("#chosen").startswith(MARKUP) and page.locator("img").count() == 0

    outage, outlier = page.locator("#left-out li").all_inner_texts()
    assert "from 2026-03-02T10:00:00 to 2026-03-02T10:30:00" in outage and "outage" in outage
    assert "at 2026-03-03T01:00:00" in outlier and "contradicted" in outlier
    assert page.locator("#chart .left-out").count() == 2 and "2026-03-03" in page.text_content("#chart")

    page.fill("#search", "nobody")
    assert "No meter" in page.inner_text("#reading")


@pytest.mark.parametrize("width", [DESKTOP, PHONE])
def test_a_click_and_the_slider_give_the_angle_of_the_result(visit, folder, width):
    page, result = visit("angles", width), rows(folder / "angles.csv")
    names = [row["meter"] for row in result[:34]]
    dot = page.locator("#map circle").nth(names.index("mill1.2"))
    colour = dot.get_attribute("fill")

    dot.click(force=True)
    page.fill("#time", "12")
    row = result[12 * 34 + names.index("mill1.2")]
    assert (page.inner_text("#chosen"), page.inner_text("#moment")) == ("mill1.2, on phase 2", row["time"])
    shift, band = map(float, re.match(r"(\S+)° ± (\S+)°", page.inner_text("#reading")).groups())
    assert (shift, band) == pytest.approx((float(row["shift_deg"]), 2 * float(row["sigma_deg"])), abs=1e-3)
    assert dot.get_attribute("fill") != colour

    page.select_option("#phase", "1")
    assert dot.get_attribute("fill") == "none"


def test_with_no_model_the_page_shows_no_feeder_and_no_empty_column(visit):
    page = visit("no-model")
    assert page.inner_text("#map-title") == "Angles at the meters" and "-" not in page.locator("td").all_inner_texts()
    assert visit("angles").inner_text("#map-title") == "Angles on the feeder"


def test_the_page_of_a_network_counts_whole_meters_and_has_no_title_twice(visit):
    page = visit("network")
    titles = page.locator("th").all_inner_texts()
    assert len(set(titles)) == len(titles)
    assert "." not in page.locator("figure", has_text="Each column is one").locator("svg").text_content()


@pytest.mark.parametrize("name", ["calibration", "calibrated"])
def test_the_numbers_on_a_drawing_are_apart_and_explained(visit, name):
    page = visit(name)
    figure = page.locator("figure", has_text="Where the records are wrong")
    numbers = [text for text in figure.locator("svg text").all() if text.text_content().strip().isdigit()]
    boxes = [text.bounding_box() for text in numbers]
    for a, b in itertools.combinations(boxes, 2):
        assert a["x"] + a["width"] <= b["x"] or b["x"] + b["width"] <= a["x"] or abs(a["y"] - b["y"]) > 0.75 * a["height"]

    key = page.locator("table").first.inner_text()
    assert len(numbers) > 2 and re.search(r"\b1\W+(phase\W+)?(line|transformer)\.", key)
    assert all(text.startswith("Warning: ") for text in page.locator("p.warning").all_inner_texts())


def test_five_thousand_meters_make_a_small_page_that_says_what_it_lacks(visit, folder):
    page = visit("large")
    assert (folder / "large.html").stat().st_size < 12e6 and page.locator("#map circle").count() > 5000
    assert "one time step in 2" in page.inner_text("#chart-caption")
    page.fill("#search", "h50_99")
    assert page.inner_text("#chosen") == "h50_99.3, on phase 3"


def test_print_has_the_plots_and_neither_controls_nor_theory(visit):
    page = visit("angles")
    assert page.is_visible("summary") and not page.is_visible("details svg")
    page.emulate_media(media="print")
    assert page.is_visible("#map") and page.is_visible("#chart")
    assert not page.is_visible("#time") and not page.is_visible("summary")
