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
const LISTED_RUNS = 12;
// A click this many pixels from an extreme means that extreme. It is half a fingertip.
const SNAP_PIXELS = 14;
const MENUS = ["phase", "scale", "span"];
const ARROWS = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1 };

// `meter` is null while the name that is typed matches none.
const view = { step: 0, meter: 0 };
const drawn = { dots: [], spots: [], ring: null, stepAt: () => 0 };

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

function shiftRange(shifts) {
  const [low, high] = extent(shifts.filter((shift) => shift !== null));
  return low <= high ? [low, high] : [];
}

const rangeOfAllTimes = shiftRange(meters.flatMap((meter) => shiftRange(meter.shifts)));

/** It reaches from the lowest angle to the highest, so that no colour stands for two. */
function colourRange() {
  const [low = 0, high = 0] = byId("scale").value === "all" ? rangeOfAllTimes : shiftRange(meters.map((meter) => meter.shifts[view.step]));
  return [low, Math.max(high, low + 1)];
}

function colour(shift, [lowest, highest]) {
  if (shift === null) return NO_ANGLE;
  const along = Math.min((shift - lowest) / (highest - lowest), 0.999) * (STOPS.length - 1);
  const [from, to] = STOPS.slice(Math.floor(along));
  return `rgb(${from.map((part, k) => Math.round(part + (to[k] - part) * (along % 1)))})`;
}

/** Moves each dot that would cover an earlier one outward on a spiral, to the first free spot in the drawing. */
function spreadOut(wanted, radius, width, height) {
  const apart = 2 * radius;
  const [taken, turns] = [new Map(), new Map()];
  const cellOf = ([x, y], right = 0, down = 0) => (Math.floor(x / apart) + right) * 1e4 + Math.floor(y / apart) + down;
  const isCovered = (spot, right, down) => taken.get(cellOf(spot, right, down))?.some(([x, y]) => Math.hypot(x - spot[0], y - spot[1]) < apart);
  const isInside = ([x, y]) => x >= radius && x <= width - radius && y >= radius && y <= height - radius;
  const isFree = (spot) => isInside(spot) && ![-1, 0, 1].some((right) => [-1, 0, 1].some((down) => isCovered(spot, right, down)));

  return wanted.map((place) => {
    if (!place) return null;
    // Neighbours go on from where the last one ended. Each turn is by the golden angle.
    for (let turn = isFree(place) ? 0 : (turns.get(cellOf(place)) ?? 1); ; turn++) {
      const reach = radius * Math.sqrt(turn);
      const spot = [place[0] + reach * Math.cos(2.4 * turn), place[1] + reach * Math.sin(2.4 * turn)];
      if (reach < width / 4 && !isFree(spot)) continue;
      turns.set(cellOf(place), turn);
      if (reach >= width / 4) return place;
      taken.set(cellOf(spot), [...(taken.get(cellOf(spot)) ?? []), spot]);
      return spot;
    }
  });
}

function places() {
  if (meters.some((meter) => meter.place)) return meters.map((meter) => meter.place);
  const perRow = Math.ceil(Math.sqrt(1.6 * meters.length));
  return meters.map((_, k) => [k % perRow, -Math.floor(k / perRow)]);
}

function drawMap() {
  const map = byId("map");
  const [width, height] = clear(map, 1.5);
  const radius = Math.min(Math.max(width / 9 / Math.sqrt(meters.length), width / 380), 7);

  const all = [...places().filter(Boolean), ...data.lines.flat()];
  const [[west, east], [south, north]] = [0, 1].map((axis) => extent(all.map((place) => place[axis])));
  const margin = 3 * radius + 12;
  const fit = Math.min((width - 2 * margin) / (east - west), (height - 2 * margin) / (north - south));
  const scale = Number.isFinite(fit) ? fit : 1;
  const project = ([x, y]) => [width / 2 + scale * (x - (west + east) / 2), height / 2 - scale * (y - (south + north) / 2)];
  add(map, "path", { class: "lines", d: data.lines.map((ends) => "M" + ends.map(project).join("L")).join("") });

  if (data.source) {
    const [x, y] = project(data.source);
    const isLeft = x < width / 2;
    add(add(map, "rect", { class: "source", x: x - radius - 3, y: y - radius - 3, width: 2 * radius + 6, height: 2 * radius + 6 }), "title", {}, "source");
    add(map, "text", { x: isLeft ? x - radius - 3 : x + radius + 3, y: y - 2 * radius - 6 < 10 ? y + 3 * radius + 14 : y - 3 * radius - 4, "text-anchor": isLeft ? "start" : "end" }, "source");
  }

  drawn.spots = spreadOut(places().map((place) => place && project(place)), radius, width, height);
  drawn.dots = drawn.spots.map((spot) => spot && add(map, "circle", { cx: spot[0], cy: spot[1], r: radius }));
  drawn.dots.forEach((dot, k) => dot && add(dot, "title", {}, meters[k].name));
  drawn.ring = add(map, "circle", { class: "ring", r: radius + 3 });
}

function isShown(k) {
  return drawn.spots[k] && ["", String(meters[k].phase)].includes(byId("phase").value);
}

function paintMap() {
  const range = colourRange();
  drawn.dots.forEach((dot, k) => dot?.setAttribute("fill", isShown(k) ? colour(meters[k].shifts[view.step], range) : "none"));
  [byId("lowest").textContent, byId("highest").textContent] = range.map((parts) => `${degrees(parts).toPrecision(3)}°`);

  const [x, y] = drawn.spots[view.meter] ?? [-99, -99];
  drawn.ring.setAttribute("cx", x);
  drawn.ring.setAttribute("cy", y);
  byId("time").value = view.step;
  byId("time").setAttribute("aria-valuetext", data.times[view.step]);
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
  const starts = [...steps.keys()].filter((k) => k === 0 || seconds[steps[k]] - seconds[steps[k - 1]] > data.longestLink);
  return starts.map((start, k) => steps.slice(start, starts[k + 1]));
}

/** The steps of the chosen meter's lowest and highest angle among these. */
function extremeSteps(steps) {
  const { shifts } = meters[view.meter];
  const known = steps.filter((t) => shifts[t] !== null);
  return known.length ? [1, -1].map((side) => known[indexOfLeast(known.map((t) => side * shifts[t]))]) : [view.step, view.step];
}

function drawChart() {
  const [chart, meter, steps] = [byId("chart"), meters[view.meter], stepsInSpan()];
  const known = steps.filter((t) => meter.shifts[t] !== null);
  const [width, height] = clear(chart, 1.5);
  const [left, right, top, bottom] = [58, width - 12, 8, height - 24];

  const edge = (t, side) => degrees(meter.shifts[t] + 2 * side * meter.sigmas[t]);
  const [first, last] = steps.length > 1 ? [seconds[steps[0]], seconds[steps.at(-1)]] : [seconds[steps[0]] - 1, seconds[steps[0]] + 1];
  const isWhole = steps.length === seconds.length;
  const peaks = meter.peak && (isWhole || (meter.peak.seconds >= first && meter.peak.seconds <= last)) ? [meter.peak] : [];
  const edges = [...known.flatMap((t) => [edge(t, -1), edge(t, 1)]), ...peaks.map((peak) => degrees(peak.shift))];
  const [low, high] = extent(edges.length ? edges : [0]);
  const x = (at) => left + ((right - left) * (at - first)) / (last - first);
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low || 1);

  // A click in the upper half takes the highest angle nearby if that is a peak, and one in the lower half the lowest.
  drawn.stepAt = (pointer) => {
    const distance = (t) => Math.abs(x(seconds[t]) - pointer.x);
    const near = steps.filter((t) => distance(t) <= SNAP_PIXELS);
    const extreme = extremeSteps(near)[Number(pointer.y < (top + bottom) / 2)];
    const isPeak = near.slice(1, -1).includes(extreme) || (near.includes(extreme) && extremeSteps(steps).includes(extreme));
    return isPeak ? extreme : steps[indexOfLeast(steps.map(distance))];
  };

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
  for (const peak of peaks) {
    add(chart, "circle", { class: "peak", cx: x(Math.min(Math.max(peak.seconds, first), last)), cy: y(degrees(peak.shift)), r: 2.5 });
  }
  if (known.includes(view.step)) add(chart, "circle", { class: "ring", cx: x(seconds[view.step]), cy: y(edge(view.step, 0)), r: 4 });
}

function withSigma(shift, sigma) {
  const digits = Math.min(Math.max(1 - Math.floor(Math.log10(degrees(sigma))), 0), 4);
  return `${degrees(shift).toFixed(digits)}° ± ${degrees(sigma).toFixed(digits)}° (one sigma)`;
}

function describeMeter() {
  const meter = meters[view.meter];
  const { peak } = meter;
  byId("chosen").textContent = meter.name + (meter.phase ? `, on phase ${meter.phase}` : "");
  byId("peak").textContent = peak ? `Its largest is ${withSigma(peak.shift, peak.sigma)} at ${peak.time}.` : "";

  const angle = meter.shifts[view.step] === null ? "No angle" : withSigma(meter.shifts[view.step], meter.sigmas[view.step]);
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

/** Nothing of another meter may stand under a name that matches none. */
function describeNoMeter() {
  ["chosen", "peak", "left-out"].forEach((id) => byId(id).replaceChildren());
  clear(byId("chart"), 1.5);
  byId("reading").textContent = `No meter with angles is named like “${byId("search").value}”.`;
}

// The controls

function show(change) {
  Object.assign(view, change);
  paintMap();
  ["to-lowest", "to-highest"].forEach((id) => (byId(id).disabled = view.meter === null));
  if (view.meter === null) return describeNoMeter();
  drawChart();
  describeMeter();
}

function search(text) {
  const names = meters.map((meter) => meter.name.toLowerCase());
  const wanted = text.trim().toLowerCase();
  const found = names.includes(wanted) ? names.indexOf(wanted) : names.findIndex((name) => name.includes(wanted));
  if (wanted) show({ meter: found < 0 ? null : found });
  else show({ meter: view.meter ?? largest().meter });
}

function pick(meter) {
  byId("search").value = "";
  show({ meter });
}

function pickOnMap(event) {
  const { x, y } = pointerIn(byId("map"), event);
  pick(indexOfLeast(drawn.spots.map((spot, k) => (isShown(k) ? Math.hypot(spot[0] - x, spot[1] - y) : Infinity))));
}

function pickByKey(event) {
  const shown = [...meters.keys()].filter(isShown);
  if (!(event.key in ARROWS) || event.altKey || shown.length === 0) return;
  event.preventDefault();
  pick(shown.at((shown.indexOf(view.meter) + ARROWS[event.key]) % shown.length));
}

function moveBy(steps) {
  show({ step: Math.min(Math.max(view.step + steps, 0), seconds.length - 1) });
}

/** The meter and the step of the largest angle, which the page's first sentence names. */
function largest() {
  const meter = data.largestMeter;
  return { meter, step: Math.max(seconds.indexOf(meters[meter].peak?.seconds), 0) };
}

/** Keeps the view with the page's entry in the history, so that Back returns to it. */
function remember() {
  const controls = Object.fromEntries([...MENUS, "search"].map((id) => [id, byId(id).value]));
  history.replaceState({ view, controls, size: [meters.length, seconds.length] }, "");
}

function recall() {
  // The file may have been written anew since then.
  const kept = String(history.state?.size) === String([meters.length, seconds.length]) ? history.state : null;
  Object.entries(kept?.controls ?? {}).forEach(([id, value]) => (byId(id).value = value));
  Object.assign(view, kept?.view ?? largest());
}

function redraw() {
  drawMap();
  show({});
}

function describeDrawings() {
  const unplaced = places().filter((place) => !place).length;
  if (!meters.some((meter) => meter.place)) byId("map-title").textContent = "Angles at the meters";
  byId("colours").style.background = `linear-gradient(to right, ${STOPS.map((stop) => `rgb(${stop})`)})`;
  byId("map-caption").textContent =
    `${data.caption} Each dot is a meter, coloured by its angle's ${data.quantity}, and moved aside where it would cover another. ` +
    "Click one, or use the arrow keys, to see it over time." +
    (unplaced ? ` Meters that have no place here: ${unplaced}. Find them by name.` : "");
  byId("chart-caption").textContent =
    `The angle's ${data.quantity}, with a band of two sigma and a dot at its largest. Orange marks readings that were left out.` +
    (data.clock === "utc" ? " The axis is in UTC." : "") +
    (data.stride > 1 ? ` To stay small, this page holds one time step in ${data.stride}: the one with the feeder's largest angle.` : "");
}

function listen() {
  const on = (id, kind, listener) => byId(id).addEventListener(kind, listener);
  on("time", "input", (event) => show({ step: Number(event.target.value) }));
  on("earlier", "click", () => moveBy(-1));
  on("later", "click", () => moveBy(1));
  on("search", "input", (event) => search(event.target.value));
  MENUS.forEach((id) => on(id, "change", () => show({})));
  ["to-lowest", "to-highest"].forEach((id, side) => on(id, "click", () => show({ step: extremeSteps(stepsInSpan())[side] })));
  on("map", "click", pickOnMap);
  on("map", "keydown", pickByKey);
  on("chart", "click", (event) => view.meter === null || show({ step: drawn.stepAt(pointerIn(byId("chart"), event)) }));

  // Browsers limit how often the history may change, so a slider counts only once it is let go.
  ["change", "click", "keyup"].forEach((kind) => on("explorer", kind, remember));
  addEventListener("resize", redraw);
}

function start() {
  byId("explorer").hidden = false;
  byId("time").max = seconds.length - 1;
  byId("phase").parentElement.hidden = !meters.some((meter) => meter.phase);
  byId("span").parentElement.hidden = data.clock === "steps";
  meters.forEach((meter) => byId("names").append(new Option("", meter.name)));

  describeDrawings();
  listen();
  recall();
  redraw();
}

start();
