// The page: a section for each problem. Served by `report --follow`, it draws itself anew on news.

const POLL_MS = 1000;
const choices = new Map(); // by section: the key and window that the reader chose, and open listings

function detail(result, meaning) {
  const where = [result.key, span(result)].filter(Boolean).join(", ");
  const found = result.status === "ok" ? `${meaning} ${number(result.estimate)} (${interval(result)})` : result.status;
  const sample = result.sample_size && !result.exact ? `, from a sample of ${number(result.sample_size)}` : "";
  const parts = [];
  if (result.preview) parts.push(scatter(result));
  if (result.sizes) parts.push(clusterTable(result));
  if (result.coefficients) {
    const terms = ["intercept", ...(result.columns ?? [])];
    parts.push(table(["term", "coefficient"], result.coefficients.map((value, i) => [terms[i] ?? `x${i - 1}`, number(value, 8)])));
  }
  return [
    make("p", { class: "summary" }, make("strong", {}, where), `${where ? ": " : ""}${number(result.count)} points, ${found}${sample}`),
    ...result.warnings.map((warning) => make("p", { class: "warning" }, `Warning: ${warning}`)),
    make("div", { class: isWide(result) ? "detail wide" : "detail" }, parts),
  ];
}

function listing(results, meaning, choice) {
  const node = make("details", {}, make("summary", {}, `All ${number(results.length)} results`));
  const row = (r) => [r.key, span(r), number(r.count), number(r.estimate), interval(r), r.warnings.length || ""];
  const fill = () => node.append(table(["key", "window", "points", meaning, "interval", "warnings"], results.map(row)));
  node.addEventListener("toggle", fill, { once: true });
  node.addEventListener("toggle", () => (choice.listed = node.open));
  node.open = Boolean(choice.listed);
  return node;
}

function section({ name, meaning, results }, live) {
  if (!choices.has(name)) choices.set(name, {});
  const choice = choices.get(name);
  const keys = [...new Set(results.map((result) => result.key))].sort();
  const keyIndex = new Map(keys.map((key, index) => [key, index]));
  for (const result of results) result.keyIndex = keyIndex.get(result.key);
  const [several, timed] = [results.length > 1, results[0].window_end != null];
  const [chart, clusters, details] = [make("div"), make("div"), make("div")];
  const picker = make("select", { "aria-label": "key" }, keys.map((key) => make("option", {}, key)));
  const slider = make("input", { type: "range", min: 0, "aria-label": "window" });
  const ofKey = (key) => results.filter((result) => result.key === key);

  function show(result) {
    const history = ofKey(result.key);
    picker.selectedIndex = result.keyIndex;
    slider.max = history.length - 1;
    slider.value = history.indexOf(result);
    const shownKeys = keys.slice(0, COLORS.length);
    if (!shownKeys.includes(result.key)) shownKeys[shownKeys.length - 1] = result.key;
    if (several) chart.replaceChildren(make("div", {}, overview(results, keys, shownKeys, result, choose)));
    const tracked = history.length > 1 && history.some((each) => each.cluster_ids && each.sizes);
    clusters.replaceChildren(...(timed && tracked ? clusterSizes(history, result, choose) : []));
    details.replaceChildren(...detail(result, meaning));
  }
  // To choose a key's last window is to follow its newest.
  function choose(result) {
    choice.key = result.key;
    choice.end = result === ofKey(result.key).at(-1) ? null : result.window_end;
    show(result);
  }
  function fromControls() {
    const history = ofKey(keys[picker.selectedIndex]);
    choose(history[Math.min(slider.value, history.length - 1)]);
  }
  picker.addEventListener("change", fromControls);
  slider.addEventListener("input", fromControls);
  const history = ofKey(keys.includes(choice.key) ? choice.key : keys[0]);
  const chosen = history.find((result) => result.window_end === choice.end) ?? history.at(-1);
  show(live ? chosen : results.reduce((a, b) => (b.count >= a.count ? b : a)));

  const doubted = results.filter((result) => result.warnings.length).length;
  const axis = timed ? `window end (${results[0].timezone ?? "UTC"})` : "key";
  return make("section", {}, make("h2", {}, name),
    several && doubted ? make("p", { class: "warning" }, `${number(doubted)} of these results have warnings. Each is marked with !`) : null,
    several ? make("h3", {}, `The ${meaning} and its interval, by ${axis}. Click to look closer.`) : null,
    chart,
    make("div", { class: "controls" }, keys.length > 1 ? make("label", {}, "Key ", picker) : null, several && timed ? ["Window", slider] : null),
    clusters, details, several ? listing(results, meaning, choice) : null);
}

function draw({ rows, problems, version, note }) {
  const total = ([name, count]) => make("div", {}, make("dt", {}, `rows ${name}`), make("dd", {}, number(count)));
  document.getElementById("totals").replaceChildren(...Object.entries(rows ?? {}).map(total));
  document.getElementById("problems").replaceChildren(...problems.map((problem) => section(problem, version != null)));
  document.getElementById("note").textContent = note ?? "";
}

// The server answers with no content while it has nothing newer than `data`.
async function follow(data) {
  try {
    const response = await fetch(`data?after=${data.version}`);
    if (response.status === 200) draw((data = await response.json()));
    document.getElementById("note").textContent = data.note;
  } catch {
    document.getElementById("note").textContent = "The server has stopped, so this page no longer updates.";
  }
  setTimeout(follow, POLL_MS, data);
}

const embedded = JSON.parse(document.getElementById("data").textContent);
draw(embedded);
if (embedded.version != null) setTimeout(follow, POLL_MS, embedded);
