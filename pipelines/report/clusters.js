// One result's clusters: what each is, and where it lies.

const NAME_LENGTH = 28;
const MOST_LABELLED = 40;

const idOf = (result, center) => result.cluster_ids?.[center] ?? center;
const isWide = (result) => Boolean(result.examples || result.means || result.centers?.[0]?.length > 3);

// A cluster goes by the wordiest value of the row that is nearest to its center.
function nameOf(result, center) {
  const letters = (text) => text.replace(/[^\p{L} ]/gu, "").length;
  const values = Object.values(result.examples?.[center]?.[0] ?? {}).filter((value) => value != null);
  if (!values.length) return `cluster ${idOf(result, center)}`;
  const name = [...values.map(String).reduce((a, b) => (letters(b) > letters(a) ? b : a))];
  return `${idOf(result, center)}: ${name.slice(0, NAME_LENGTH).join("")}${name.length > NAME_LENGTH ? "…" : ""}`;
}

function lastName(results, id) {
  const result = results.findLast((each) => each.cluster_ids?.includes(id));
  return nameOf(result, result.cluster_ids.indexOf(id));
}

function clusterTable(result) {
  const { sizes, centers, examples, means, mean_intervals: intervals } = result;
  const measures = Object.keys(means ?? {});
  const coordinates = (centers?.[0] ?? []).map((_, j) => result.columns?.[j] ?? `x${j}`);
  const largest = sizes.reduce((a, b) => Math.max(a, b), 0) || 1;
  const bar = (i) => make("div", { class: "bar", style: `width:${(100 * sizes[i]) / largest}%;background:${color(idOf(result, i))}` });
  function mean(name, i) {
    const [low, high] = intervals?.[name]?.[i] ?? [];
    return [number(means[name][i]), low < high ? make("small", {}, ` ${number(low, 3)} to ${number(high, 3)}`) : null];
  }
  const shown = (row) => make("div", {}, Object.values(row).filter((value) => value != null).join(" · "));
  const row = (size, i) => [
    String(idOf(result, i)), number(Math.round(size)), bar(i),
    ...(centers?.[i] ?? []).map((value) => number(value)),
    ...measures.map((name) => mean(name, i)),
    ...(examples ? [make("div", { class: "examples" }, examples[i].map(shown))] : []),
  ];
  const head = ["cluster", "points", "", ...coordinates, ...measures.map((name) => `mean ${name}`), ...(examples ? ["examples"] : [])];
  return make("div", {}, make("h3", {}, "The clusters"), table(head, sizes.map(row), examples ? "bars named" : "bars"));
}

// Ranges in which a km east is as long as a km north, as on a map of the region.
function mapRanges(xRange, yRange, width, height) {
  const [left, right, top, bottom] = plotArea(width, height);
  const middle = ([low, high]) => (low + high) / 2;
  const narrowing = Math.max(Math.cos((middle(yRange) * Math.PI) / 180), 0.2);
  const degrees = Math.max(((xRange[1] - xRange[0]) * narrowing) / (right - left), (yRange[1] - yRange[0]) / (bottom - top));
  const around = (range, length) => [middle(range) - length / 2, middle(range) + length / 2];
  return [around(xRange, (degrees * (right - left)) / narrowing), around(yRange, degrees * (bottom - top))];
}

function compassTicks(range, most, positive, negative) {
  const text = (value) => `${number(Math.abs(value), 6)}°${value > 0 ? positive : value < 0 ? negative : ""}`;
  return roundTicks(range).filter(([value]) => Math.abs(value) <= most).map(([value]) => [value, text(value)]);
}

function scatter(result) {
  const { axes, weights } = result.preview;
  const isMap = result.metric === "geo";
  const [points, centers] = [result.preview.points, result.preview.centers].map((all) => all.map(([a, b]) => (isMap ? [b, a] : [a, b])));
  const [width, height] = [520, 290];
  const plain = [0, 1].map((axis) => extent([...points, ...centers].map((point) => point[axis])));
  const [xRange, yRange] = isMap ? mapRanges(...plain, width, height) : plain;
  const xTicks = isMap ? compassTicks(xRange, 180, "E", "W") : roundTicks(xRange);
  const { svg, x, y } = frame(width, height, xRange, yRange, xTicks, isMap ? compassTicks(yRange, 90, "N", "S") : undefined);
  for (const [longitude] of isMap ? xTicks : []) {
    svg.append(make("line", { class: "rule", x1: x(longitude), x2: x(longitude), y1: y(yRange[0]), y2: y(yRange[1]) }));
  }
  const heaviest = Math.max(...weights) || 1;
  points.forEach(([a, b], i) => svg.append(make("circle",
    { class: "sampled", cx: x(a), cy: y(b), r: 1.5 + 3 * Math.sqrt((weights[i] ?? 0) / heaviest) },
    make("title", {}, `stands for ${number(weights[i])} points`))));
  const labelled = centers.length <= MOST_LABELLED;
  centers.forEach(([a, b], i) => svg.append(make("g", {}, make("title", {}, nameOf(result, i)),
    make("circle", { class: "center", cx: x(a), cy: y(b), r: labelled ? 8 : 2.5, stroke: color(idOf(result, i)) }),
    make("text", { class: "mark", x: x(a), y: y(b) + 3.5, "text-anchor": "middle" }, labelled ? String(idOf(result, i)) : ""))));
  const about = isMap ? "on a map" : `with ${axes[0]} across${axes[1] ? ` and ${axes[1]} up` : ""}`;
  return make("div", { class: "plot" }, make("h3", {}, `Some points and the centers, ${about}`), svg);
}
