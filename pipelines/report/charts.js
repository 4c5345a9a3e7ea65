// The charts of many results. A window stands at its start.

const CHART_HEIGHT = 220;
const MOST_DOTS = 120;
const MOST_IN_LEGEND = 16;
const LINEAR_UP_TO = 100; // with sizes further apart, the small ones need a logarithmic axis
const DEATH_OFFSET = 14; // in pixels, which clears the birth mark of a cluster that lived for one window

// The x axis for results in order, each `at` a place and with a `label`.
function axisOf(results, at, label) {
  const [first, last] = [at(results[0]), at(results.at(-1))];
  const ticks = [...new Map(results.map((result) => [at(result), result]))];
  const pad = Math.max((last - first) / (2 * ticks.length), (last - first) * 0.04) || 1;
  const some = ticks.filter((_, i) => i % Math.ceil(ticks.length / MOST_DOTS) === 0);
  return { xRange: [first - pad, last + pad], xTicks: some.map(([place, result]) => [place, label(result)]) };
}

// The stretches of results that have answers. No line crosses a window that has none.
function stretches(results) {
  const found = [[]];
  for (const result of results) {
    if (isAnswered(result)) found.at(-1).push(result);
    else found.push([]);
  }
  return found.filter((stretch) => stretch.length);
}

function series(results, point, paint, isJoined) {
  const line = (points) => `M${points.join("L")}`;
  const joined = (stretch) => [
    make("path", { class: "band", d: line([...stretch.map((r) => point(r, r.upper)), ...stretch.map((r) => point(r, r.lower)).reverse()]) }),
    make("path", { class: "trend", d: `${line(stretch.map((r) => point(r)))}h0` })];
  const answered = results.filter(isAnswered);
  const dotted = !isJoined || answered.length <= MOST_DOTS ? answered : [];
  return make("g", { class: "series", stroke: paint, fill: paint },
    isJoined && stretches(results).map(joined),
    make("path", { class: "whiskers", d: dotted.map((r) => line([point(r, r.lower), point(r, r.upper)])).join("") }),
    make("path", { class: "dots", d: dotted.map((r) => `M${point(r)}h0`).join(""), "stroke-width": dotted.length > MOST_DOTS ? 3 : 7 }),
    answered.filter(isEarly).map((r) => make("circle", { class: "early", r: 4, transform: `translate(${point(r)})` }, make("title", {}, `early: ${span(r)} has not ended`))));
}

// The estimate and its interval: over time if there are windows, else by key.
function overview({ results, histories, meaning }, chosen, width, choose) {
  const timed = chosen.window_end != null;
  const keys = [...histories.keys()];
  const drawn = timed ? keys.slice(0, COLORS.length) : keys;
  if (!drawn.includes(chosen.key)) drawn[drawn.length - 1] = chosen.key;
  const [isDrawn, ranks] = [new Set(drawn), new Map(keys.map((key, rank) => [key, rank]))];
  const hasDot = (result) => isAnswered(result) && isDrawn.has(result.key);
  const at = timed ? startOf : (result) => ranks.get(result.key);
  const ordered = timed ? results : [...histories.values()].flat();
  // A certain bound can be many times the estimate; it may run off the top rather than flatten the rest.
  const heights = results.filter(hasDot).flatMap((r) => [r.lower ?? r.estimate, Math.min(r.upper ?? r.estimate, 3 * r.estimate)]);
  const label = `The ${meaning} and its interval, by ${timed ? `the window's start (${chosen.timezone ?? "UTC"})` : "key"}`;
  const { svg, x, y, top, bottom } = frame({
    label, width, height: CHART_HEIGHT, yRange: extent(heights),
    ...axisOf(ordered, at, timed ? beginning : (result) => (result.key ?? "").slice(0, 16)),
  });
  const point = (result, value) => `${x(at(result)).toFixed(1)},${y(value ?? result.estimate).toFixed(1)}`;
  // A result with no answer stands on the axis, and one of a key that is not drawn at the top.
  const place = (result) => [x(at(result)), hasDot(result) ? y(result.estimate) : isAnswered(result) ? top + 4 : bottom - 5];
  function mark(kind, sign, lift, result) {
    const [px, py] = place(result);
    const about = [[result.key, span(result)].filter(Boolean).join(", "), ...(isAnswered(result) ? [] : [result.status]), ...result.warnings];
    return make("text", { class: kind, x: px, y: py - lift, "text-anchor": "middle" }, sign, make("title", {}, about.join("\n")));
  }
  const isEmpty = (result) => result.status === "empty" && isDrawn.has(result.key);
  const hasChanged = (result) => result.changes?.length > 0;
  const marks = [
    ["doubt", "!", 9, (result) => result.warnings.length > 0, "a warning"],
    ["failed", "⊘", -4, hasFailed, "no answer"],
    ["vacant", "∅", -4, isEmpty, "no points"],
    ["changed", "◆", -18, hasChanged, "a change"],
  ].filter(([, , , applies]) => results.some(applies));
  const [cx, cy] = place(chosen);
  svg.append(make("g", {},
    timed ? drawn.map((key, i) => series(histories.get(key), point, color(i), true)) : series(ordered, point, color(0), false),
    marks.map(([kind, sign, lift, applies]) => results.filter(applies).map((result) => mark(kind, sign, lift, result))),
    make("circle", { class: "chosen", cx, cy, r: 8 })));
  chooseOnClick(svg, results.filter((r) => isDrawn.has(r.key) || isDoubted(r) || hasChanged(r)), place, choose);
  const signs = [...marks.map(([, sign, , , sense]) => `${sign} marks ${sense}.`), ...(results.some(isEarly) ? ["A hollow dot is early."] : [])];
  const more = keys.length > drawn.length && `and ${counted(keys.length - drawn.length, "more key")}`;
  return [make("h3", {}, [`${label}.`, ...signs].join(" ")), svg, timed && keys[0] != null && legend(drawn.map((key, i) => [color(i), key]), more)];
}

// Each cluster's life in one key's history: the windows in which it is, and its center there.
function lives(history) {
  const found = new Map();
  history.forEach((result, window) => result.sizes && result.cluster_ids?.forEach((id, center) => {
    if (!found.has(id)) found.set(id, []);
    found.get(id).push({ result, window, center, size: result.sizes[center] });
  }));
  return [...found].sort(([a], [b]) => a - b);
}

// The size of each cluster over time. A triangle marks a birth, and a cross a death.
function clusterSizes(history, chosen, width, choose) {
  const clusters = lives(history);
  if (history.length < 2 || !clusters.length) return null;
  const sizes = clusters.flatMap(([, life]) => life.map(({ size }) => Math.max(size, 1)));
  const [smallest, largest] = bounds(sizes);
  const logarithmic = largest > LINEAR_UP_TO * smallest;
  const height = (size) => (logarithmic ? Math.log10(Math.max(size, 1)) : size);
  const yRange = logarithmic ? extent([height(smallest) - 0.2, height(largest)]) : extent([0, largest]);
  const label = `Points in each cluster${logarithmic ? ", on a logarithmic axis" : ""}`;
  const { svg, x, y, top, bottom } = frame({
    label, width, height: CHART_HEIGHT, yRange, yTicks: (logarithmic ? powerTicks : roundTicks)(yRange),
    ...axisOf(history, startOf, beginning),
  });
  const at = ({ result, size }) => `${x(startOf(result)).toFixed(1)},${y(height(size)).toFixed(1)}`;
  const now = x(startOf(chosen));
  svg.append(make("line", { class: "now", x1: now, x2: now, y1: bottom, y2: top }));
  for (const [id, life] of clusters) {
    const [first, last] = [life[0], life.at(-1)];
    const gone = history.slice(last.window + 1).find((result) => !hasFailed(result));
    const step = (stage, i) => (life[i - 1]?.window === stage.window - 1 ? `L${at(stage)}` : `M${at(stage)}h0`);
    const mark = (kind, d, result) => make("path", { class: kind, d }, make("title", {}, `${kind} of cluster ${id}: ${span(result)}`));
    svg.append(make("g", { class: "cluster", "data-id": id, stroke: color(id), fill: color(id) },
      make("path", { class: "life", d: life.map(step).join("") }, make("title", {}, `cluster ${id}`)),
      first.result.born.includes(id) && mark("birth", `M${at(first)}m0,-7l6,11h-12z`, first.result),
      gone && mark("death", `M${at(last)}m${DEATH_OFFSET - 4},-4l8,8m0,-8l-8,8`, gone)));
  }
  chooseOnClick(svg, history, (result) => [x(startOf(result)), 0], choose);
  const hidden = clusters.length - MOST_IN_LEGEND;
  const entry = ([id, life]) => [color(id), nameOf(life.at(-1).result, life.at(-1).center)];
  return [
    make("h3", {}, `${label}. ▲ marks a birth, and ✕ follows a cluster's last window.`),
    svg,
    legend(clusters.slice(-MOST_IN_LEGEND).map(entry), hidden > 0 && `and ${number(hidden)} older ones`),
  ];
}
