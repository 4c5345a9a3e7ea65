// One result in words and tables: its summary, its changes and its clusters.

const keptRows = (rows) => make("div", { class: "examples" },
  rows.map((row) => make("div", {}, Object.values(row).filter((value) => value != null).join(" · "))));

function changeCard({ kind, size_before: before, size_after: after, distance, rows, titles, points }) {
  const size = (interval) => ranged(interval.map(Math.round));
  return make("div", { class: "change" },
    make("p", {}, make("strong", {}, kind), distance && ` by ${ranged(distance)}`, `: ${size(before)} points before, and ${size(after)} after`),
    rows && keptRows(rows),
    points && table(["", ...points.names], points.rows.map((row, i) => [titles[i], ...row])));
}

function changeList(changes) {
  if (!changes) return null;
  if (!changes.length) return make("p", { class: "aside" }, "No change beyond chance.");
  return make("div", { class: "changes scroll" }, changes.map(changeCard));
}

// A comparison from `diff --json`.
function diffSection(diff) {
  const counts = `${number(diff.count_before)} points before, and ${number(diff.count_after)} after`;
  const squares = diff.estimate != null && `: the squared differences of their counts add up to ${ranged([diff.estimate, diff.lower, diff.upper])}`;
  return make("section", {}, make("h2", {}, "What changed"),
    make("p", { class: "summary" }, counts, isAnswered(diff) ? squares : `: ${diff.status}`),
    warnings(diff.warnings), isAnswered(diff) && changeList(diff.changes));
}

function newClusters(result) {
  return result.born.length > 0 && make("p", { class: "born" }, "▲ New in this window: ",
    result.born.slice(0, MOST_IN_LEGEND).map((id) => result.cluster_ids.indexOf(id)).map((center) =>
      `${nameOf(result, center)} (${counted(Math.round(result.sizes[center]), "point")})`).join(", "));
}

// What a reader wants first: the figures, the doubts, and what is new.
function headline(result, meaning) {
  const where = [result.key, span(result)].filter(Boolean).join(", ");
  const found = isAnswered(result) ? `${meaning} ${number(result.estimate)} (${certainty(result)})` : result.status;
  const sample = result.sample_size && !result.exact ? `, from a sample of ${number(result.sample_size)}` : "";
  const pane = { early: "early: the window has not ended", late: "with late rows" }[result.pane];
  return [
    make("p", { class: hasFailed(result) ? "summary warning" : "summary" },
      make("strong", {}, where), `${where ? ": " : ""}${counted(result.count, "point")}${result.cumulative ? " at its end" : ""}, ${found}${sample} `,
      pane && make("span", { class: "tag" }, pane)),
    warnings(result.warnings),
    changeList(result.changes),
    newClusters(result),
  ];
}

function clusterTable(result) {
  const { sizes, centers, examples, means, mean_intervals: intervals, categories } = result;
  const largest = bounds(sizes)[1] || 1;
  const bar = (i) => make("div", { class: "bar", style: `width:${(100 * sizes[i]) / largest}%;background:${color(idOf(result, i))}` });
  function mean(name, i) {
    const [low, high] = intervals?.[name]?.[i] ?? [];
    return [number(means[name][i]), low < high && make("small", {}, ` ${number(low, 3)} to ${number(high, 3)}`)];
  }
  const shares = (name, i) => Object.entries(categories[name][i] ?? {}).sort(([, a], [, b]) => b - a)
    .map(([value, share]) => make("div", {}, value, make("small", {}, ` ${Math.round(100 * share)}%`)));
  const columns = [
    ["cluster", (i) => [String(idOf(result, i)), result.born.includes(idOf(result, i)) && make("span", { class: "tag" }, "new")]],
    ["points", (i) => number(Math.round(sizes[i]))],
    ["", bar],
    ...(examples ? [["examples", (i) => keptRows(examples[i])]] : []),
    ...Object.keys(categories ?? {}).map((name) => [name, (i) => shares(name, i)]),
    ...(centers?.names ?? []).map((name, j) => [name, (i) => centers.rows[i]?.[j]]),
    ...Object.keys(means ?? {}).map((name) => [`mean ${name}`, (i) => mean(name, i)]),
  ];
  return [make("h3", {}, "The clusters"), table(columns.map(([name]) => name), sizes.map((_, i) => columns.map(([, cell]) => cell(i))), "bars")];
}

function particulars(result, width, land) {
  return [
    result.details.length > 0 && make("pre", {}, result.details.join("\n")),
    result.sizes && clusterTable(result),
    result.certain_upper != null && !result.exact && make("p", { class: "aside" }, `Whatever the sample's luck, the cost is at most ${number(result.certain_upper)}.`),
    result.preview && scatter(result, width, land),
    result.advice?.map((text) => make("p", { class: "aside" }, `Advice: ${text}`)),
  ];
}
