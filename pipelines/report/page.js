"use strict";
// Users' text reaches the page only as text nodes, through `make`.

const data = JSON.parse(document.getElementById("data").textContent);
const COLORS = ["#2f6fde", "#e07b1a", "#1d9e77", "#c8459b", "#7a5cd6", "#9a7b12", "#d64545", "#1b9bb8"];
const SVG_TAGS = new Set(["svg", "g", "path", "line", "circle", "text", "title"]);
const MOST_DOTS = 120;
const color = (index) => COLORS[index % COLORS.length];

function make(tag, attributes = {}, ...children) {
  const node = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat(3)) if (child != null) node.append(child);
  return node;
}

function number(value, digits = 4) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size >= 1e15 || (size && size < 1e-4)) return value.toExponential(digits - 1);
  return value.toLocaleString("en", size >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits });
}

const stamp = (iso) => iso.replace("T00:00:00Z", "").replace(":00Z", "").replace("Z", "").replace("T", " ");
const span = (result) => (result.window_end ? `${stamp(result.window_start)} to ${stamp(result.window_end)}` : "");
const interval = (result) =>
  result.status !== "ok" ? result.status : result.exact ? "exact" : `${number(result.lower)} to ${number(result.upper)}`;

function extent(values) {
  let [low, high] = values.reduce(([a, b], v) => [Math.min(a, v), Math.max(b, v)], [Infinity, -Infinity]);
  if (low > high) return [0, 1];
  const margin = (high - low) * 0.05 || Math.abs(high) * 0.05 || 1;
  return [low >= 0 ? Math.max(low - margin, 0) : low - margin, high + margin];
}

function roundTicks([low, high]) {
  const rough = (high - low) / 5;
  const step = [1, 2, 5, 10].map((m) => m * 10 ** Math.floor(Math.log10(rough))).find((s) => s >= rough);
  const compact = step >= 1e4 && Math.abs(high) < 1e15 && Math.abs(high) / step < 1e3;
  const text = (v) => (compact ? v.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 4 }) : number(v, 6));
  return Array.from({ length: 7 }, (_, i) => (Math.ceil(low / step) + i) * step)
    .filter((value) => value <= high)
    .map((value) => [value, text(value + 0)]);
}

// An empty chart with grid lines, and the functions that place a value on it.
function frame(width, height, xRange, yRange, xTicks) {
  const [left, right, top, bottom] = [64, width - 40, 12, height - 24];
  const x = (v) => left + ((v - xRange[0]) / (xRange[1] - xRange[0])) * (right - left);
  const y = (v) => bottom - ((v - yRange[0]) / (yRange[1] - yRange[0])) * (bottom - top);
  const svg = make("svg", { viewBox: `0 0 ${width} ${height}`, role: "img" },
    roundTicks(yRange).map(([v, text]) => [
      make("line", { class: "rule", x1: left, x2: right, y1: y(v), y2: y(v) }),
      make("text", { x: left - 6, y: y(v) + 4, "text-anchor": "end" }, text)]),
    xTicks.map(([v, text]) => make("text", { x: x(v), y: height - 6, "text-anchor": "middle" }, text)));
  return { svg, x, y, width };
}

// The estimate and its interval: over time if there are windows, else by key.
function overview(results, keys, shownKeys, chosen, choose) {
  const timed = results[0].window_end != null;
  const at = (result) => (timed ? Date.parse(result.window_end) : result.keyIndex);
  const shown = results.filter((result) => !timed || shownKeys.includes(result.key));
  const answered = shown.filter((result) => result.estimate != null);
  const places = [...new Map(shown.map((result) => [at(result), result])).values()];
  const ticks = places.filter((_, i) => i % Math.ceil(places.length / 7) === 0)
    .map((result) => [at(result), timed ? stamp(result.window_end) : (result.key ?? "").slice(0, 16)]);
  const [first, last] = [at(places[0]), at(places.at(-1))];
  const pad = (last - first) * 0.02 || 1;
  // A certain bound can be many times the estimate; it may run off the top rather than flatten the rest.
  const heights = answered.flatMap((r) => [r.lower ?? r.estimate, Math.min(r.upper ?? r.estimate, 3 * r.estimate)]);
  const { svg, x, y, width } = frame(1060, 240, [first - pad, last + pad], extent(heights), ticks);
  const point = (result, value) => `${x(at(result)).toFixed(1)},${y(value ?? result.estimate).toFixed(1)}`;
  for (const [index, key] of (timed ? shownKeys : [null]).entries()) {
    const series = answered.filter((result) => !timed || result.key === key);
    const paint = color(index);
    if (timed && series.length > 1) {
      const band = [...series.map((r) => point(r, r.upper)), ...series.map((r) => point(r, r.lower)).reverse()];
      svg.append(make("path", { d: `M${band.join("L")}Z`, fill: paint, opacity: 0.2 }),
        make("path", { d: `M${series.map((r) => point(r)).join("L")}`, fill: "none", stroke: paint, "stroke-width": series.length > MOST_DOTS ? 1 : 2 }));
    }
    if (!timed || series.length <= MOST_DOTS) {
      const style = { stroke: paint, "stroke-linecap": "round" };
      svg.append(make("path", { ...style, d: series.map((r) => `M${point(r, r.lower)}L${point(r, r.upper)}`).join(""), "stroke-width": 1.5 }),
        make("path", { ...style, d: series.map((r) => `M${point(r)}h0`).join(""), "stroke-width": series.length > MOST_DOTS ? 3 : 7 }));
    }
  }
  if (chosen.estimate != null) svg.append(make("circle", { class: "chosen", cx: x(at(chosen)), cy: y(chosen.estimate), r: 7 }));
  svg.addEventListener("click", (event) => {
    const box = svg.getBoundingClientRect();
    const [px, py] = [event.clientX - box.left, event.clientY - box.top].map((v) => (v * width) / box.width);
    const gap = (r) => Math.hypot(x(at(r)) - px, y(r.estimate) - py);
    if (answered.length) choose(answered.reduce((a, b) => (gap(b) < gap(a) ? b : a)));
  });
  const legend = timed && keys[0] != null
    ? make("div", { class: "legend" },
      shownKeys.map((key, i) => make("span", {}, make("i", { style: `background:${color(i)}` }), key)),
      keys.length > shownKeys.length ? `and ${keys.length - shownKeys.length} more keys: pick one below` : null)
    : null;
  return [svg, legend];
}

function scatter({ axes, points, weights, centers }) {
  const all = [...points, ...centers];
  const xRange = extent(all.map((p) => p[0]));
  const { svg, x, y } = frame(520, 290, xRange, extent(all.map((p) => p[1])), roundTicks(xRange));
  const heaviest = Math.max(...weights) || 1;
  points.forEach(([a, b], i) => svg.append(make("circle",
    { cx: x(a), cy: y(b), r: 1.5 + 3 * Math.sqrt((weights[i] ?? 0) / heaviest), fill: color(0), opacity: 0.4 },
    make("title", {}, `stands for ${number(weights[i])} points`))));
  const labelled = centers.length <= 40;
  centers.forEach(([a, b], i) => svg.append(
    make("circle", { class: "center", cx: x(a), cy: y(b), r: labelled ? 8 : 2.5 }),
    make("text", { class: "mark", x: x(a), y: y(b) + 3.5, "text-anchor": "middle" }, labelled ? String(i) : "")));
  return make("div", {}, make("h3", {}, `Coreset and centers: ${axes[0]} across${axes[1] ? `, ${axes[1]} up` : ""}`), svg);
}

function table(head, rows, kind = "") {
  const row = (tag, cells) => make("tr", {}, cells.map((cell) => make(tag, {}, cell)));
  return make("div", { class: "scroll" }, make("table", { class: kind }, row("th", head), rows.map((cells) => row("td", cells))));
}

function detail(result, meaning) {
  const where = [result.key, span(result)].filter(Boolean).join(", ");
  const found = result.status === "ok" ? `${meaning} ${number(result.estimate)} (${interval(result)})` : result.status;
  const parts = [];
  if (result.preview) parts.push(scatter(result.preview));
  if (result.sizes) {
    const largest = Math.max(...result.sizes) || 1;
    const bar = (size) => make("div", { class: "bar", style: `width:${(100 * size) / largest}%;background:${color(0)}` });
    parts.push(make("div", {}, make("h3", {}, "Cluster sizes"),
      table(["cluster", "points", ""], result.sizes.map((size, i) => [String(i), number(Math.round(size)), bar(size)]), "bars")));
  }
  if (result.coefficients) {
    const terms = ["intercept", ...(result.columns ?? [])];
    parts.push(table(["term", "coefficient"], result.coefficients.map((value, i) => [terms[i] ?? `x${i - 1}`, number(value, 8)])));
  }
  return [make("p", {}, make("strong", {}, where), `${where ? ": " : ""}${number(result.count)} points, ${found}`),
    make("div", { class: "detail" }, parts)];
}

function section({ name, meaning, results }) {
  const keys = [...new Set(results.map((result) => result.key))].sort();
  const keyIndex = new Map(keys.map((key, index) => [key, index]));
  for (const result of results) result.keyIndex = keyIndex.get(result.key);
  const [chart, details] = [make("div"), make("div")];
  const picker = make("select", { "aria-label": "key" }, keys.map((key) => make("option", {}, key)));
  const slider = make("input", { type: "range", min: 0, "aria-label": "window" });
  const ofKey = () => results.filter((result) => result.keyIndex === picker.selectedIndex);

  function choose(result) {
    picker.selectedIndex = result.keyIndex;
    slider.max = ofKey().length - 1;
    slider.value = ofKey().indexOf(result);
    const shownKeys = keys.slice(0, COLORS.length);
    if (!shownKeys.includes(result.key)) shownKeys[shownKeys.length - 1] = result.key;
    if (results.length > 1) chart.replaceChildren(make("div", {}, overview(results, keys, shownKeys, result, choose)));
    details.replaceChildren(...detail(result, meaning));
  }
  const fromControls = () => choose(ofKey()[Math.min(slider.value, ofKey().length - 1)]);
  picker.addEventListener("change", fromControls);
  slider.addEventListener("input", fromControls);
  choose(results.reduce((a, b) => (b.count >= a.count ? b : a)));

  const listing = make("details", {}, make("summary", {}, `All ${number(results.length)} results`));
  listing.addEventListener("toggle", () => listing.append(table(["key", "window", "points", meaning, "interval"],
    results.map((r) => [r.key, span(r), number(r.count), number(r.estimate), interval(r)]))), { once: true });
  const [several, timed] = [results.length > 1, results[0].window_end != null];
  return make("section", {}, make("h2", {}, name),
    several ? make("h3", {}, `The ${meaning} and its interval, by ${timed ? "window end (UTC)" : "key"}. Click to look closer.`) : null,
    chart,
    make("div", { class: "controls" }, keys.length > 1 ? make("label", {}, "Key ", picker) : null, several && timed ? ["Window", slider] : null),
    details, several ? listing : null);
}

document.getElementById("totals").append(...Object.entries(data.rows ?? {}).map(([name, count]) =>
  make("div", {}, make("dt", {}, `rows ${name}`), make("dd", {}, number(count)))));
document.getElementById("problems").append(...data.problems.map(section));
