// Draws what explorer.rs gives. Users' text only ever goes into textContent or a value.
"use strict";

const data = JSON.parse(document.getElementById("angles").textContent);
const { meters, seconds } = data;
const byId = (id) => document.getElementById(id);
const degrees = (parts) => parts / data.partsOfADegree;

// Five stops of the viridis scale, which also reads in grey.
const STOPS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const NO_ANGLE = "#999";
// Seconds between the ticks of a time axis, from a minute to half a year.
const TIME_TICKS = [60, 300, 900, 3600, 10800, 21600, 43200, 86400, 172800, 604800, 1209600, 2592000, 7776000, 15552000];
// A line is broken where this many usual steps pass with no result.
const GAP_STEPS = 2.5;
const LISTED_RUNS = 12;

const view = { step: 0, meter: 0, dots: [], spots: [], ring: null, stepAt: () => 0 };

function add(parent, tag, attributes, text) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  if (text !== undefined) element.textContent = text;
  return parent.appendChild(element);
}

/** Empties a drawing, and gives it one unit for each pixel, so that its text stays legible on a phone. */
function clear(svg, aspect) {
  const width = svg.parentElement.clientWidth;
  const height = Math.round(width / aspect);
  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  return [width, height];
}

function pointerIn(svg, event) {
  return new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
}

function extent(values) {
  return values.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);
}

function indexOfLeast(values) {
  return values.reduce((best, value, index) => (value < values[best] ? index : best), 0);
}

// The feeder

/** One scale serves all times. It leaves out the extreme hundredths, which would wash out the rest. */
function colourRange() {
  const sample = Float64Array.from(meters.flatMap((meter, k) => meter.shifts.filter((shift, t) => shift !== null && (t + k) % Math.ceil(seconds.length / 20) === 0))).sort();
  const [low, high] = [0.01, 0.99].map((share) => sample[Math.round(share * (sample.length - 1))]);
  return [low, Math.max(high, low + 1)];
}

const [lowest, highest] = colourRange();

function colour(shift) {
  if (shift === null) return NO_ANGLE;
  const along = Math.min(Math.max((shift - lowest) / (highest - lowest), 0), 0.999) * (STOPS.length - 1);
  const [from, to] = STOPS.slice(Math.floor(along));
  return `rgb(${from.map((part, k) => Math.round(part + (to[k] - part) * (along % 1)))})`;
}

function places() {
  if (meters.some((meter) => meter.place)) return meters.map((meter) => meter.place);
  const perRow = Math.ceil(Math.sqrt(1.6 * meters.length));
  return meters.map((_, k) => [k % perRow, -Math.floor(k / perRow)]);
}

function drawMap() {
  const map = byId("map");
  const [width, height] = clear(map, 1.5);
  const radius = Math.min(Math.max(width / 9 / Math.sqrt(meters.length), 1.5), 7);

  const all = [...places().filter(Boolean), ...data.lines.flat()];
  const [[west, east], [south, north]] = [0, 1].map((axis) => extent(all.map((place) => place[axis])));
  const margin = 3 * radius + 6;
  const fit = Math.min((width - 2 * margin) / (east - west), (height - 2 * margin) / (north - south));
  const scale = Number.isFinite(fit) ? fit : 1;
  const project = ([x, y]) => [width / 2 + scale * (x - (west + east) / 2), height / 2 - scale * (y - (south + north) / 2)];
  add(map, "path", { class: "lines", d: data.lines.map((ends) => "M" + ends.map(project).join("L")).join("") });

  // Meters at one place spiral out from it, by the golden angle.
  const taken = new Map();
  view.spots = places().map((place) => {
    if (!place) return null;
    const before = taken.get(String(place)) ?? 0;
    taken.set(String(place), before + 1);
    const [[x, y], reach] = [project(place), 1.3 * radius * Math.sqrt(before && before + 1)];
    return [x + reach * Math.cos(2.4 * before), y + reach * Math.sin(2.4 * before)];
  });
  view.dots = view.spots.map((spot) => spot && add(map, "circle", { cx: spot[0], cy: spot[1], r: radius }));
  view.ring = add(map, "circle", { class: "ring", r: radius + 3 });
}

function isShown(k) {
  return view.spots[k] && ["", String(meters[k].phase)].includes(byId("phase").value);
}

function paintMap() {
  view.dots.forEach((dot, k) => dot?.setAttribute("fill", isShown(k) ? colour(meters[k].shifts[view.step]) : "none"));
  const [x, y] = view.spots[view.meter] ?? [-99, -99];
  view.ring.setAttribute("cx", x);
  view.ring.setAttribute("cy", y);
  byId("time").value = view.step;
  byId("moment").textContent = (data.clock === "steps" ? "Step " : "") + data.times[view.step];
}

// One meter

/** The multiples of a round number that lie in a range. */
function ticks(low, high, most, intervals) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const interval = (intervals ?? [1, 2, 5, 10].map((digit) => digit * power)).find((own) => (high - low) / own <= most) ?? high - low;
  const first = Math.ceil(low / interval);
  return [Array.from({ length: Math.floor(high / interval) - first + 1 }, (_, k) => (first + k) * interval), interval];
}

function timeLabel(at, interval) {
  if (data.clock === "steps") return String(Number(at.toPrecision(12)));
  const [day, time] = new Date(1000 * at).toISOString().split("T");
  return interval >= 86400 || at % 86400 === 0 ? day : time.slice(0, 5);
}

/** The steps of the chosen span, about the present one. */
function stepsInSpan() {
  const [span, first, last] = [Number(byId("span").value), seconds[0], seconds.at(-1)];
  const start = Math.max(Math.min(seconds[view.step] - span / 2, last - span), first);
  return [...seconds.keys()].filter((t) => seconds[t] >= start && seconds[t] <= start + span);
}

function unbrokenRuns(steps) {
  const paces = Float64Array.from(steps.slice(1), (t) => seconds[t] - seconds[t - 1]).sort();
  const starts = [...steps.keys()].filter((k) => k === 0 || seconds[steps[k]] - seconds[steps[k - 1]] > GAP_STEPS * paces[paces.length >> 1]);
  return starts.map((start, k) => steps.slice(start, starts[k + 1]));
}

function drawChart() {
  const [chart, meter, steps] = [byId("chart"), meters[view.meter], stepsInSpan()];
  const known = steps.filter((t) => meter.shifts[t] !== null);
  const [width, height] = clear(chart, 1.5);
  const [left, right, top, bottom] = [58, width - 12, 8, height - 24];

  const edge = (t, side) => degrees(meter.shifts[t] + 2 * side * meter.sigmas[t]);
  const [low, high] = extent(known.length ? known.flatMap((t) => [edge(t, -1), edge(t, 1)]) : [0]);
  const [first, last] = steps.length > 1 ? [seconds[steps[0]], seconds[steps.at(-1)]] : [seconds[steps[0]] - 1, seconds[steps[0]] + 1];
  const x = (at) => left + ((right - left) * (at - first)) / (last - first);
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low || 1);
  view.stepAt = (across) => steps[indexOfLeast(steps.map((t) => Math.abs(x(seconds[t]) - across)))];

  for (const value of ticks(low, Math.max(high, low + 1e-4), 7)[0]) {
    add(chart, "path", { class: "grid", d: `M${left},${y(value)}H${right}` });
    add(chart, "text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, `${Number(value.toPrecision(6))}°`);
  }
  const [times, interval] = ticks(first, last, (right - left) / 75, data.clock === "steps" ? null : TIME_TICKS);
  for (const at of times) {
    add(chart, "path", { class: "grid", d: `M${x(at)},${top}V${bottom}` });
    add(chart, "text", { x: Math.min(x(at), width - 34), y: height - 6, "text-anchor": "middle" }, timeLabel(at, interval));
  }

  for (const { seconds: [from, to] } of meter.leftOut.filter((run) => run.seconds[1] >= first && run.seconds[0] <= last)) {
    const start = x(Math.max(from, first)) - 1;
    add(chart, "rect", { class: "left-out", x: start, y: top, width: x(Math.min(to, last)) + 1 - start, height: bottom - top });
  }

  const points = (run, side) => run.map((t) => `${x(seconds[t]).toFixed(1)},${y(edge(t, side)).toFixed(1)}`);
  const runs = unbrokenRuns(known);
  add(chart, "path", { class: "band", d: runs.map((run) => `M${[...points(run, 1), ...points(run, -1).reverse()].join("L")}Z`).join("") });
  add(chart, "path", { class: "trace", d: runs.map((run) => `M${points(run, 0).join("L")}h0`).join("") });
  if (known.includes(view.step)) add(chart, "circle", { class: "ring", cx: x(seconds[view.step]), cy: y(edge(view.step, 0)), r: 4 });
}

function describeMeter() {
  const meter = meters[view.meter];
  const [shift, sigma] = [meter.shifts, meter.sigmas].map((all) => degrees(all[view.step]));
  const digits = Math.min(Math.max(1 - Math.floor(Math.log10(2 * sigma)), 0), 4);
  byId("chosen").textContent = meter.name + (meter.phase ? `, on phase ${meter.phase}` : "");
  const angle = meter.shifts[view.step] === null ? "No angle" : `${shift.toFixed(digits)}° ± ${(2 * sigma).toFixed(digits)}°`;
  byId("reading").textContent =
    `${angle} at ${data.times[view.step]}` +
    (meter.meanAngle === null ? "" : `. The whole angle is usually ${meter.meanAngle.toFixed(1)}°.`);

  const warnings = document.querySelectorAll("p.warning");
  const lines = [...new Set(meter.warnings)].map((index) => warnings[index].textContent);
  for (const { times: [from, to], reason } of meter.leftOut.slice(0, LISTED_RUNS)) {
    lines.push(`Left out ${from === to ? `at ${from}` : `from ${from} to ${to}`}: ${reason}.`);
  }
  const more = Math.max(meter.leftOut.length - LISTED_RUNS, 0) + meter.moreLeftOut;
  if (more > 0) lines.push(`Later spans in which readings were left out: ${more}.`);
  if (lines.length === 0) lines.push("No single reading of this meter was left out.");
  byId("left-out").replaceChildren(...lines.map((line) => Object.assign(document.createElement("li"), { textContent: line })));
}

// The controls

function show(change) {
  Object.assign(view, change);
  paintMap();
  drawChart();
  describeMeter();
}

function search(text) {
  const names = meters.map((meter) => meter.name.toLowerCase());
  const wanted = text.trim().toLowerCase();
  const found = names.includes(wanted) ? names.indexOf(wanted) : names.findIndex((name) => name.includes(wanted));
  if (found < 0) byId("reading").textContent = `No meter with angles is named like “${text}”.`;
  else show(wanted ? { meter: found } : {});
}

function pickOnMap(event) {
  const { x, y } = pointerIn(byId("map"), event);
  const distances = view.spots.map((spot, k) => (isShown(k) ? Math.hypot(spot[0] - x, spot[1] - y) : Infinity));
  byId("search").value = "";
  show({ meter: indexOfLeast(distances) });
}

function redraw() {
  drawMap();
  show({});
}

function start() {
  byId("explorer").hidden = false;
  byId("time").max = seconds.length - 1;
  byId("phase").parentElement.hidden = !meters.some((meter) => meter.phase);
  byId("span").parentElement.hidden = data.clock === "steps";
  meters.forEach((meter) => byId("names").append(new Option("", meter.name)));

  [byId("lowest").textContent, byId("highest").textContent] = [lowest, highest].map((parts) => `${degrees(parts).toPrecision(2)}°`);
  byId("colours").style.background = `linear-gradient(to right, ${STOPS.map((stop) => `rgb(${stop})`)})`;
  const unplaced = places().filter((place) => !place).length;
  if (!meters.some((meter) => meter.place)) byId("map-title").textContent = "Angles at the meters";
  byId("map-caption").textContent =
    `${data.caption} Each dot is a meter, coloured by its angle's ${data.quantity}. Click one to see it over time.` +
    (unplaced ? ` Meters that have no place here: ${unplaced}. Find them by name.` : "");
  byId("chart-caption").textContent =
    `The angle's ${data.quantity}, with a band of two sigma. Orange marks readings that were left out.` +
    (data.clock === "utc" ? " The axis is in UTC." : "") +
    (data.stride > 1 ? ` To stay small, this page holds one time step in ${data.stride}.` : "");

  byId("time").addEventListener("input", (event) => show({ step: Number(event.target.value) }));
  byId("search").addEventListener("input", (event) => search(event.target.value));
  ["phase", "span"].forEach((id) => byId(id).addEventListener("change", () => show({})));
  byId("map").addEventListener("click", pickOnMap);
  byId("chart").addEventListener("click", (event) => show({ step: view.stepAt(pointerIn(byId("chart"), event).x) }));
  addEventListener("resize", redraw);

  // It opens at the meter that moves most, and at the time when all do.
  const size = (shifts) => -shifts.reduce((sum, shift) => sum + Math.abs(shift), 0);
  view.meter = indexOfLeast(meters.map((meter) => size(meter.shifts)));
  view.step = indexOfLeast(seconds.map((_, t) => size(meters.map((meter) => meter.shifts[t]))));
  redraw();
}

start();
