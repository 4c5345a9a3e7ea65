"use strict";
// Users' text reaches the page only as text nodes, through `make`.

const SVG_TAGS = new Set(["svg", "g", "path", "line", "circle", "text", "title"]);
const COLORS = ["#2f6fde", "#e07b1a", "#1d9e77", "#c8459b", "#7a5cd6", "#9a7b12", "#d64545", "#1b9bb8"];
const GOLDEN_ANGLE = 137.508;
const color = (index) => COLORS[index] ?? `hsl(${(index * GOLDEN_ANGLE) % 360} 60% 48%)`;

function make(tag, attributes = {}, ...children) {
  const node = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return fill(node, ...children);
}

// Children may be nested in lists. Those that are null or false are left out.
function fill(node, ...children) {
  node.replaceChildren();
  for (const child of children.flat(Infinity)) if (child != null && child !== false) node.append(child);
  return node;
}

const least = (items, measure) => items.reduce((a, b) => (measure(b) < measure(a) ? b : a));
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
const inNaturalOrder = new Intl.Collator("en", { numeric: true }).compare;

function number(value, digits = 4) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size >= 1e15 || (size && size < 1e-4)) return value.toExponential(digits - 1);
  return value.toLocaleString("en", size >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits });
}

// A window's time on the clock of its job's zone. Swedish writes dates as ISO 8601 does.
const clocks = new Map();
function stamp(iso, zone) {
  if (!clocks.has(zone)) {
    clocks.set(zone, new Intl.DateTimeFormat("sv", { timeZone: zone ?? "UTC", dateStyle: "short", timeStyle: "medium" }));
  }
  const fraction = iso.match(/\.\d+/)?.[0] ?? "";
  return (clocks.get(zone).format(new Date(iso)) + fraction).replace(/ 00:00:00$/, "").replace(/:00$/, "");
}

const beginning = (result) => (result.window_start ? stamp(result.window_start, result.timezone) : "");
const span = (result) => (result.window_end ? `${beginning(result)} to ${stamp(result.window_end, result.timezone)}` : "");
const ranged = ([value, low, high]) => (low < high ? `${number(value)} (${number(low)} to ${number(high)})` : number(value));

function table(head, rows, kind = "") {
  const row = (tag, cells) => make("tr", {}, cells.map((cell, j) => make(tag, { "data-name": head[j] }, cell)));
  return make("div", { class: "scroll" }, make("table", { class: kind }, row("th", head), rows.map((cells) => row("td", cells))));
}

function legend(entries, more) {
  const entry = ([paint, text]) => make("span", {}, make("i", { style: `background:${paint}` }), text);
  return make("div", { class: "legend" }, entries.map(entry), more && make("span", {}, more));
}

const warnings = (texts) => texts.map((text) => make("p", { class: "warning" }, `Warning: ${text}`));
