// Axes. A chart is drawn at its size on the screen, so that its text is never scaled down.

const LETTER_WIDTH = 7; // in pixels: that of a digit in a chart, rounded up

const bounds = (values) => values.reduce(([a, b], v) => [Math.min(a, v), Math.max(b, v)], [Infinity, -Infinity]);

function extent(values) {
  const [low, high] = bounds(values);
  if (low > high) return [0, 1];
  const margin = (high - low) * 0.05 || Math.abs(high) * 0.05 || 1;
  return [low >= 0 ? Math.max(low - margin, 0) : low - margin, high + margin];
}

// The step is one of `multiples` times a power of ten.
function roundTicks([low, high], multiples = [1, 2, 5, 10]) {
  const rough = (high - low) / 6;
  const step = multiples.map((m) => m * 10 ** Math.floor(Math.log10(rough))).find((s) => s >= rough);
  const compact = step >= 1e4 && Math.abs(high) < 1e15 && Math.abs(high) / step < 1e3;
  const text = (v) => (compact ? v.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 4 }) : number(v, 9));
  return Array.from({ length: 8 }, (_, i) => (Math.ceil(low / step) + i) * step)
    .filter((value) => value <= high)
    .map((value) => [value, text(value + 0)]);
}

function powerTicks([low, high]) {
  const first = Math.ceil(low);
  return Array.from({ length: Math.floor(high) - first + 1 }, (_, i) => [first + i, number(10 ** (first + i))]);
}

// As many of these [place, text] as have room side by side, from left to right.
function spaced(ticks, x, width) {
  let edge = 0;
  return ticks.filter(([place, text]) => {
    const half = (text.length * LETTER_WIDTH) / 2;
    const fits = x(place) - half >= edge && x(place) + half <= width;
    if (fits) edge = x(place) + half + 2 * LETTER_WIDTH;
    return fits;
  });
}

const plotArea = (width, height, left = 52) => [left, width - 12, 18, height - 24];

// An empty chart with grid lines, and the functions that place a value on it.
function frame({ label, width, height, xRange, yRange, xTicks, yTicks = roundTicks(yRange) }) {
  const room = Math.max(52, ...yTicks.map(([, text]) => text.length * LETTER_WIDTH + 8));
  const [left, right, top, bottom] = plotArea(width, height, room);
  const x = (v) => left + ((v - xRange[0]) / (xRange[1] - xRange[0])) * (right - left);
  const y = (v) => bottom - ((v - yRange[0]) / (yRange[1] - yRange[0])) * (bottom - top);
  const svg = make("svg", { width, height, role: "img", "aria-label": label },
    yTicks.map(([v, text]) => [
      make("line", { class: "rule", x1: left, x2: right, y1: y(v), y2: y(v) }),
      make("text", { x: left - 6, y: y(v) + 4, "text-anchor": "end" }, text)]),
    spaced(xTicks, x, width).map(([v, text]) => make("text", { class: "tick", x: x(v), y: height - 6, "text-anchor": "middle" }, text)));
  return { svg, x, y, left, right, top, bottom };
}

// A click chooses the nearest of the results, each of which has a `place` [x, y] in the chart.
function chooseOnClick(svg, results, place, choose) {
  svg.classList.add("clickable");
  svg.addEventListener("click", (event) => {
    const box = svg.getBoundingClientRect();
    const [px, py] = [event.clientX - box.left, event.clientY - box.top];
    choose(least(results, (result) => Math.hypot(place(result)[0] - px, place(result)[1] - py)));
  });
}
