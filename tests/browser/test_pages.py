"""The pages in a real browser. It needs `pip install pytest playwright`, and Chromium and phaseless on the PATH."""

import csv
import itertools
import math
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from playwright.sync_api import sync_playwright

MARKUP = "</script><img src=x onerror=alert(1)>&amp;"
DESKTOP, PHONE = 1280, 320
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
    "large": "retrieve large/readings.csv --feeder large.dss --trust-feeder -o large.csv",
    "gaps": "retrieve gaps.csv --feeder example:three-bus -o gaps-angles.csv",
    "dated": f"retrieve dated.csv {FEEDER} -o dated-angles.csv",
    "many": "calibrate many/readings.csv --feeder many.dss -o many-calibrated",
    "flows": f"flows dated.csv {FEEDER} -o flows.csv",
    "ties": f"ties sound/readings.csv {FEEDER} --between t8 t3 -o ties.csv",
    "hosting": "hosting small/readings.csv --feeder example:three-bus --max-volts 2500 -o hosting.csv",
}


def each_row(path):
    with path.open(newline="") as file:
        yield from csv.DictReader(file)


def rows(path):
    return list(each_row(path))


def write_rows(path, readings):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, readings[0])
        writer.writeheader()
        writer.writerows(readings)


def largest(result):
    return max(result, key=lambda row: abs(float(row["shift_deg"])))


def write_readings_with_dates(folder):
    """One file has offsets from UTC and lacks four hours. In the other a meter is reversed from the second day on."""
    kept = [row for row in rows(folder / "small/readings.csv") if not "08" <= row["time"][11:13] < "12"]
    write_rows(folder / "gaps.csv", [row | {"time": row["time"] + "+02:00"} for row in kept])

    readings = rows(folder / "sound/readings.csv")
    for row in readings:
        if row["meter"] == "ash2.3" and row["time"] >= "2026-03-03":
            row["kw"], row["kvar"] = -float(row["kw"]), -float(row["kvar"])
    write_rows(folder / "dated.csv", readings)


def write_marked_readings(folder):
    """One meter is named in markup, and has an outage of three steps and one gross error."""
    readings = rows(folder / "sound/readings.csv")
    own = [row for row in readings if row["meter"] == "oak2.1"]
    for step, row in enumerate(own):
        row["meter"] = MARKUP
        row["volts"] = float(row["volts"]) * (0 if step in (40, 41, 42) else 1.05 if step == 100 else 1)

    write_rows(folder / "marked.csv", readings)
    (folder / "map.csv").write_text(f"meter,at\n{MARKUP},oak2.1\n")


def write_feeder(path, laterals, homes, kw):
    """A trunk with laterals of one phase."""
    lines = ["new circuit.large basekv=12.47 bus1=t0"]
    for lateral in range(1, laterals + 1):
        phase = 1 + lateral % 3
        lines.append(f"new line.t{lateral} bus1=t{lateral - 1} bus2=t{lateral} length=0.2")
        for home in range(homes):
            before = f"h{lateral}_{home - 1}" if home else f"t{lateral}"
            lines.append(f"new line.h{lateral}_{home} phases=1 bus1={before}.{phase} bus2=h{lateral}_{home}.{phase} length=0.1")
            lines.append(f"new load.h{lateral}_{home} phases=1 bus1=h{lateral}_{home}.{phase} kv=7.2 kw={kw}")
    path.write_text("\n".join(lines))


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")

    def run(line):
        subprocess.run(["phaseless", *line.split()], cwd=folder, check=True)

    run("simulate example:north-american --days 3 -o sound")
    run("simulate example:north-american --days 3 --phase-error 0.2 --seed 2 -o wrong")
    run("simulate example:three-bus --days 1 -o small")
    write_feeder(folder / "many.dss", laterals=90, homes=1, kw=40)
    run("simulate many.dss --days 3 --phase-error 0.5 -o many")
    write_feeder(folder / "large.dss", laterals=50, homes=100, kw=2)
    run("simulate large.dss --days 3 -o large")
    write_marked_readings(folder)
    write_readings_with_dates(folder)
    (folder / "one.csv").write_text("time,meter,volts,kw,kvar\n1,far.1,2400,100,20\n")

    for name, line in COMMANDS.items():
        run(f"{line} --html {name}.html --figures {name}.svg")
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

    sizes = "(all) => all.map((text) => parseFloat(getComputedStyle(text).fontSize) * Math.hypot(text.getScreenCTM().a, text.getScreenCTM().b))"
    assert min(page.locator("svg:visible text").evaluate_all(sizes), default=8) >= 8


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
    page.click("#later")
    assert "No meter" in page.inner_text("#reading") and page.text_content("#chosen") == ""
    assert page.locator("#chart *, #left-out *").count() == 0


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
    shift, sigma = map(float, re.match(r"(\S+)° ± (\S+)° \(one sigma\)", page.inner_text("#reading")).groups())
    assert (shift, sigma) == pytest.approx((float(row["shift_deg"]), float(row["sigma_deg"])), abs=1e-3)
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

    # Its own peak is given whether or not the page holds that step, and thinning breaks no line.
    peak = largest(row for row in each_row(folder / "large.csv") if row["meter"] == "h50_99.3")
    assert peak["time"] in page.inner_text("#peak") and page.get_attribute("#chart .trace", "d").count("M") == 1


def test_print_has_the_plots_and_neither_controls_nor_theory(visit):
    page = visit("angles")
    assert page.is_visible("summary") and not page.is_visible("details svg")
    page.emulate_media(media="print")
    assert page.is_visible("#map") and page.is_visible("#chart")
    assert not page.is_visible("#time") and not page.is_visible("summary")


@pytest.mark.parametrize(("name", "file"), [("angles", "angles.csv"), ("no-model", "shifts.csv"), ("large", "large.csv")])
def test_a_page_of_angles_names_the_largest_shift_and_opens_there(visit, folder, name, file):
    page, row = visit(name), largest(each_row(folder / file))
    answer = page.locator(".verdict p").first.inner_text()
    figures = map(float, re.search(r"is (\S+)° ± (\S+)° \(one sigma\)", answer).groups())
    assert list(figures) == pytest.approx([float(row["shift_deg"]), float(row["sigma_deg"])], rel=0.01)
    assert f"meter {row['meter']} at {row['time']}" in answer
    assert page.inner_text("#chosen").startswith(row["meter"]) and page.inner_text("#moment") == row["time"]


def test_the_other_pages_say_when_and_which_method(visit):
    assert len(re.findall(r"on day \d, \d\d:\d\d", visit("series").inner_text(".verdict"))) == 2
    assert visit("study").inner_text(".verdict").startswith("Use retrieve --feeder")


def test_the_colours_span_every_angle(visit, folder):
    page, result = visit("angles"), rows(folder / "angles.csv")
    for scale, shown in (("all", result), ("now", [row for row in result if row["time"] == page.inner_text("#moment")])):
        page.select_option("#scale", scale)
        shifts = [float(row["shift_deg"]) for row in shown]
        ends = [float(page.inner_text(end).rstrip("°")) for end in ("#lowest", "#highest")]
        assert ends == pytest.approx([min(shifts), max(shifts)], rel=0.01, abs=1e-4)


@pytest.mark.parametrize("width", [DESKTOP, PHONE])
def test_dots_have_names_lie_apart_and_are_reached_by_keyboard(visit, folder, width):
    page, names = visit("angles", width), [row["meter"] for row in rows(folder / "angles.csv")[:34]]
    assert page.locator("#map circle title").all_text_contents() == names and page.is_visible("#map .source")

    dots = page.locator("#map circle:not(.ring)").evaluate_all("(all) => all.map((dot) => [dot.cx, dot.cy, dot.r].map((x) => x.baseVal.value))")
    assert all(math.dist(a[:2], b[:2]) > 1.99 * a[2] for a, b in itertools.combinations(dots, 2))

    page.focus("#scale")
    page.keyboard.press("Tab")
    reached = set()
    for _ in names:
        page.keyboard.press("ArrowRight")
        reached.add(page.inner_text("#chosen").split(", on phase")[0])
    assert reached == set(names)


def test_a_peak_can_be_hit_on_a_phone(visit, folder):
    page = visit("angles", PHONE)
    page.fill("#search", "mill1.2")
    own = [row for row in rows(folder / "angles.csv") if row["meter"] == "mill1.2"]
    lowest, highest = (pick(own, key=lambda row: float(row["shift_deg"])) for pick in (min, max))
    for button, row in (("#to-highest", highest), ("#to-lowest", lowest)):
        page.click(button)
        assert page.inner_text("#moment") == row["time"]

    ring = page.locator("#chart .ring")
    x, y = (float(ring.get_attribute(axis)) for axis in ("cx", "cy"))
    page.click("#earlier")
    assert page.inner_text("#moment") == own[own.index(lowest) - 1]["time"]
    page.click("#chart", position={"x": x - 8, "y": y})
    assert page.inner_text("#moment") == lowest["time"]


def test_back_returns_to_the_same_view(visit):
    page = visit("angles")
    page.fill("#search", "mill1.2")
    page.select_option("#span", "86400")
    page.select_option("#phase", "2")
    page.fill("#time", "12")

    def view():
        return [page.input_value(f"#{name}") for name in ("search", "span", "phase", "time")], page.inner_html("#explorer")

    before = view()
    visit("series").go_back()
    assert view() == before


def test_a_gap_breaks_the_line_and_the_axis_is_in_utc(visit):
    page = visit("gaps")
    assert page.get_attribute("#chart .trace", "d").count("M") == 2
    assert "UTC" in page.inner_text("#chart-caption") and page.inner_text("#moment").endswith("+02:00")

    # Its last time before the gap is 05:45 in UTC.
    page.fill("#time", "31")
    assert page.inner_text("#moment") == "2026-03-02T07:45:00+02:00"
    ring, tick = page.locator("#chart .ring"), page.locator("#chart text", has_text="06:00")
    assert 0 < float(tick.get_attribute("x")) - float(ring.get_attribute("cx")) < 10


@pytest.mark.parametrize("name", ["dated", "flows"])
def test_a_finding_with_a_date_is_on_a_time_line(visit, name):
    line = visit(name).locator("#time-line")
    assert "ash2.3: power reversed from 2026-03-03T00:" in line.inner_text()
    track, bar = (line.locator(part).bounding_box() for part in (".track", ".track div"))
    assert [(bar["x"] - track["x"]) / track["width"], bar["width"] / track["width"]] == pytest.approx([1 / 3, 2 / 3], abs=0.02)


def test_a_warning_says_what_was_corrected_and_what_to_run(visit):
    warning = visit("calibrated").locator("p.warning", has_text="another phase").inner_text()
    assert "already use" in warning and "phaseless calibrate" in warning
    assert re.search(r"recorded: phase \d; found: phase \d", warning)


def test_a_long_list_of_findings_keeps_its_elements_in_sight_on_a_phone(visit, folder):
    page, findings = visit("many", PHONE), rows(folder / "many-calibrated/findings.csv")
    assert len(findings) > 25 and page.locator("td.key").all_inner_texts() == [row["element"] for row in findings]
    assert "source" in page.text_content("figure svg")

    page.eval_on_selector(".rows", "(rows) => (rows.scrollLeft = rows.scrollWidth)")
    assert page.eval_on_selector(".rows", "(rows) => rows.scrollLeft") > 0
    assert page.locator("td.key").last.bounding_box()["x"] >= 0


@pytest.mark.parametrize("name", COMMANDS)
def test_the_figures_make_one_drawing(visit, folder, name):
    titles = visit(name).locator(".plots h2").all_text_contents()
    drawing = ElementTree.parse(folder / f"{name}.svg").getroot()
    written = [text.text for text in drawing.findall("{*}text")]
    assert written and set(titles) <= set(written) and len(drawing.findall("{*}g/{*}svg")) == len(written)
