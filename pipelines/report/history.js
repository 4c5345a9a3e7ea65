// What a run's results say together: each key's history, and what happened in it.

const NAME_LENGTH = 28;
const ROUNDING = 1e-3; // an exact result's bounds are shown if they differ in the digits that are printed

const isAnswered = (result) => result.status === "ok";
const hasFailed = (result) => !isAnswered(result) && result.status !== "empty";
const isEarly = (result) => result.pane === "early";
const isDoubted = (result) => result.warnings.length > 0 || hasFailed(result);
const idOf = (result, center) => result.cluster_ids?.[center] ?? center;
const startOf = (result) => Date.parse(result.window_start) || 0;

// Each key's results, in the keys' natural order. A result gains the ids that are `born` in it.
function historiesOf(results) {
  const keys = [...new Set(results.map((result) => result.key))].sort(inNaturalOrder);
  const histories = new Map(keys.map((key) => [key, []]));
  for (const result of results) histories.get(result.key).push(result);
  for (const history of histories.values()) {
    const known = new Set();
    for (const result of history) {
      const ids = result.sizes ? (result.cluster_ids ?? []) : [];
      result.born = known.size ? ids.filter((id) => !known.has(id)) : [];
      for (const id of ids) known.add(id);
    }
  }
  return histories;
}

// The window that starts at a time, or else the session that has taken it in, or else the nearest.
function resultAt(history, time) {
  return history.find((result) => startOf(result) === time)
    ?? history.find((result) => covers(result, time))
    ?? least(history, (result) => Math.abs(startOf(result) - time));
}

const covers = (result, time) => !result.window_end || (startOf(result) <= time && time < Date.parse(result.window_end));

// The results in which something happened, the most telling first: a tested change, above all a
// cluster that appeared, and then the most points in new clusters. Among equals, the latest.
function eventsAmong(results) {
  const rank = (result) => (result.changes?.length ? 1 + result.changes.some(({ kind }) => kind === "appeared") : 0);
  const newcomers = (result) => result.born.reduce((sum, id) => sum + result.sizes[result.cluster_ids.indexOf(id)], 0);
  return results.filter((result) => rank(result) || result.born.length)
    .sort((a, b) => rank(b) - rank(a) || (rank(a) ? 0 : newcomers(b) - newcomers(a)) || startOf(b) - startOf(a));
}

// In a few words, what happened in a result and what is amiss with it.
function notesOn(result) {
  return [
    ...new Set(result.changes?.map(({ kind }) => kind)),
    result.born.length && counted(result.born.length, "new cluster"),
    hasFailed(result) && "failed",
    isEarly(result) && "early",
    result.warnings.length && counted(result.warnings.length, "warning"),
  ].filter(Boolean).join(", ");
}

function certainty(result) {
  if (!isAnswered(result)) return result.status;
  const isNarrow = result.exact && result.upper - result.lower <= ROUNDING * result.estimate;
  const interval = isNarrow ? null : `${number(result.lower)} to ${number(result.upper)}`;
  if (isEarly(result)) return interval ? `${interval} so far` : "so far";
  return interval ?? "exact";
}

// A cluster goes by the wordiest value of the row that is nearest to its center.
function nameOf(result, center) {
  const letters = (text) => text.replace(/[^\p{L} ]/gu, "").length;
  const values = Object.values(result.examples?.[center]?.[0] ?? {}).filter((value) => value != null);
  if (!values.length) return `cluster ${idOf(result, center)}`;
  const name = [...least(values.map(String), (value) => -letters(value))];
  const cut = name.slice(0, NAME_LENGTH).join("");
  return `${idOf(result, center)}: ${name.length > NAME_LENGTH ? `${cut.replace(/ \S*$/, "")}…` : cut}`;
}
