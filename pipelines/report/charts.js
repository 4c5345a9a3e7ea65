// The charts. Each takes results and returns nodes.

const MOST_DOTS = 120;
const MOST_IN_LEGEND = 16;
const LINEAR_UP_TO = 100; // with sizes further apart, the small ones need a logarithmic axis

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

function powerTicks([low, high]) {
  const first = Math.ceil(low);
  return Array.from({ length: Math.floor(high) - first + 1 }, (_, i) => [first + i, number(10 ** (first + i))]);
}

const plotArea = (width, height) => [64, width - 40, 12, height - 24];

// An empty chart with grid lines, and the functions that place a value on it.
function frame(width, height, xRange, yRange, xTicks, yTicks = roundTicks(yRange)) {
  const [left, right, top, bottom] = plotArea(width, height);
  const x = (v) => left + ((v - xRange[0]) / (xRange[1] - xRange[0])) * (right - left);
  const y = (v) => bottom - ((v - yRange[0]) / (yRange[1] - yRange[0])) * (bottom - top);
  const svg = make("svg", { viewBox: `0 0 ${width} ${height}`, role: "img" },
    yTicks.map(([v, text]) => [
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
    .map((result) => [at(result), timed ? ending(result) : (result.key ?? "").slice(0, 16)]);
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
  for (const result of answered.filter((r) => r.warnings.length)) {
    svg.append(make("text", { class: "doubt", x: x(at(result)), y: y(result.estimate) - 9, "text-anchor": "middle" },
      "!", make("title", {}, result.warnings.join("\n"))));
  }
  if (chosen.estimate != null) svg.append(make("circle", { class: "chosen", cx: x(at(chosen)), cy: y(chosen.estimate), r: 7 }));
  svg.addEventListener("click", (event) => {
    const box = svg.getBoundingClientRect();
    const [px, py] = [event.clientX - box.left, event.clientY - box.top].map((v) => (v * width) / box.width);
    const gap = (r) => Math.hypot(x(at(r)) - px, y(r.estimate) - py);
    if (answered.length) choose(answered.reduce((a, b) => (gap(b) < gap(a) ? b : a)));
  });
  if (!timed || keys[0] == null) return svg;
  const more = keys.length > shownKeys.length ? `and ${keys.length - shownKeys.length} more keys: pick one below` : null;
  return [svg, legend(shownKeys.map((key, i) => [color(i), key]), more)];
}

// Each cluster's life among one key's results: the windows in which it is, and its size there.
function lives(results) {
  const found = new Map();
  results.forEach((result, window) => result.cluster_ids?.forEach((id, center) => {
    if (!found.has(id)) found.set(id, []);
    found.get(id).push({ window, size: result.sizes[center] });
  }));
  return [...found].sort(([a], [b]) => a - b);
}

// The size of each cluster over time. A triangle marks a birth, and a cross a death.
function clusterSizes(results, chosen, choose) {
  const clusters = lives(results);
  const sizes = clusters.flatMap(([, life]) => life.map(({ size }) => Math.max(size, 1)));
  const [least, most] = sizes.reduce(([a, b], size) => [Math.min(a, size), Math.max(b, size)], [Infinity, 1]);
  const logarithmic = most > LINEAR_UP_TO * least;
  const height = (size) => (logarithmic ? Math.log10(Math.max(size, 1)) : size);
  const heights = logarithmic ? extent([height(least) - 0.2, height(most)]) : extent([0, most]);
  const ends = results.map((result) => Date.parse(result.window_end));
  const pad = (ends.at(-1) - ends[0]) * 0.02 || 1;
  const ticks = results.map((result, i) => [ends[i], ending(result)]).filter((_, i) => i % Math.ceil(ends.length / 7) === 0);
  const { svg, x, y, width } = frame(1060, 240, [ends[0] - pad, ends.at(-1) + pad], heights, ticks,
    logarithmic ? powerTicks(heights) : roundTicks(heights));
  const at = (window, size) => `${x(ends[window]).toFixed(1)},${y(height(size)).toFixed(1)}`;
  const now = x(Date.parse(chosen.window_end));
  svg.append(make("line", { class: "now", x1: now, x2: now, y1: y(heights[0]), y2: y(heights[1]) }));
  for (const [id, life] of clusters) {
    const [first, last] = [life[0], life.at(-1)];
    const mark = (kind, d, window) => make("path", { class: kind, d }, make("title", {}, `${kind} of cluster ${id}: ${span(results[window])}`));
    svg.append(make("g", { class: "cluster", "data-id": id, stroke: color(id), fill: color(id) },
      make("path", { class: "life", d: `M${life.map(({ window, size }) => at(window, size)).join("L")}h0` }, make("title", {}, `cluster ${id}`)),
      first.window > 0 ? mark("birth", `M${at(first.window, first.size)}m0,-6l5,9h-10z`, first.window) : null,
      last.window < results.length - 1 ? mark("death", `M${at(last.window, last.size)}m-4,-4l8,8m0,-8l-8,8`, last.window + 1) : null));
  }
  svg.addEventListener("click", (event) => {
    const box = svg.getBoundingClientRect();
    const gap = (window) => Math.abs(x(ends[window]) - ((event.clientX - box.left) * width) / box.width);
    choose(results[[...ends.keys()].reduce((a, b) => (gap(b) < gap(a) ? b : a))]);
  });
  const hidden = clusters.length - MOST_IN_LEGEND;
  return [
    make("h3", {}, `Points in each cluster${logarithmic ? ", on a logarithmic axis" : ""}. ▲ marks a birth, and ✕ the last window of a cluster that then vanished.`),
    svg,
    legend(clusters.slice(-MOST_IN_LEGEND).map(([id]) => [color(id), lastName(results, id)]), hidden > 0 ? `and ${number(hidden)} older ones` : null),
  ];
}

