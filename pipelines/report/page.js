// The page: a section for each comparison and each run. Served by `report --follow`, it takes in news.

const POLL_MS = 1000;
const HELD = `input:active, button:active, a:active, svg:active${CSS.supports("selector(:open)") ? ", select:open" : ""}`;
const sections = new Map();
const byId = (id) => document.getElementById(id);

function draw({ rows, diffs, problems, land, version, note }) {
  const total = ([name, count]) => make("div", {}, make("dt", {}, `rows ${name}`), make("dd", {}, number(count)));
  fill(byId("totals"), Object.entries(rows ?? {}).map(total));
  fill(byId("diffs"), diffs.map(diffSection));
  fill(byId("note"), note);
  const identity = ({ name, results: [first] }) => JSON.stringify([name, first.key == null, first.window_end == null]);
  const runs = new Map(problems.map((run) => [identity(run), run]));
  for (const [id, section] of sections) {
    if (runs.has(id)) continue;
    section.node.remove();
    sections.delete(id);
  }
  const added = [];
  for (const [id, run] of runs) {
    if (!sections.has(id)) {
      sections.set(id, new Section(run, version != null));
      byId("problems").append(sections.get(id).node);
      added.push(sections.get(id));
    }
    sections.get(id).update(run, land);
  }
  for (const section of added) section.open(location.hash);
}

// The server answers with no content while it has nothing newer than `data`. News waits for as
// long as the reader holds a control.
async function follow(data) {
  let news;
  try {
    const response = await fetch(`data?after=${data.version}`);
    news = response.status === 200 ? await response.json() : data;
  } catch {
    fill(byId("note"), "The server has stopped, so this page no longer updates.");
  }
  const isTaken = news && news !== data && !document.querySelector(HELD);
  setTimeout(follow, POLL_MS, isTaken ? news : data);
  if (isTaken) draw(news);
  else if (news) fill(byId("note"), data.note);
}

const embedded = JSON.parse(byId("data").textContent);
draw(embedded);
addEventListener("hashchange", () => sections.forEach((section) => section.open(location.hash)));
addEventListener("resize", () => sections.forEach((section) => section.draw()));
if (embedded.version != null) setTimeout(follow, POLL_MS, embedded);
