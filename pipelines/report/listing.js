// The list of a run's results, to sort, filter and click.

const MOST_LISTED = 1000;

class Listing {
  // `link` gives the address of a result.
  constructor({ results: [first], meaning }, link) {
    this.link = link;
    this.columns = [
      first.key != null && { name: "key", text: (r) => r.key },
      first.window_end != null && { name: "window", text: span, value: startOf },
      { name: "points", text: (r) => number(r.count), value: (r) => r.count },
      { name: meaning, text: (r) => number(r.estimate), value: (r) => r.estimate ?? -1 },
      { name: "interval", text: certainty },
      { name: "notes", text: notesOn },
    ].filter(Boolean);
    [this.sortedBy, this.direction] = [this.columns[0], 1];
    this.title = make("summary");
    this.filter = make("input", { type: "search", placeholder: "Filter by key, date or note", "aria-label": "filter" });
    this.count = make("span", { class: "aside" });
    this.body = make("tbody");
    this.node = make("details", {}, this.title, make("div", { class: "controls" }, this.filter, this.count),
      make("div", { class: "scroll" }, make("table", { class: "listing" }, make("thead", {}, make("tr", {}, this.columns.map((column) => this.header(column)))), this.body)));
    this.node.addEventListener("toggle", () => this.draw());
    this.filter.addEventListener("input", () => this.draw());
    this.body.addEventListener("click", ({ target }) => target.closest("a") ?? target.closest("tr")?.querySelector("a").click());
  }

  header(column) {
    const button = make("button", {}, column.name);
    button.addEventListener("click", () => {
      [this.sortedBy, this.direction] = [column, column === this.sortedBy ? -this.direction : 1];
      this.draw();
    });
    column.header = make("th", {}, button);
    return column.header;
  }

  update(results) {
    this.results = results;
    this.node.hidden = results.length < 2;
    fill(this.title, `All ${number(results.length)} results`);
    this.draw();
  }

  draw() {
    if (!this.node.open) return;
    const { columns, sortedBy, direction } = this;
    const words = this.filter.value.toLowerCase().split(/\s+/);
    function matches(result) {
      const text = [result.key, beginning(result), result.status, notesOn(result)].join(" ").toLowerCase();
      return words.every((word) => text.includes(word));
    }
    const compare = sortedBy.value ? (a, b) => a - b : inNaturalOrder;
    const found = this.results.filter(matches).map((result) => [(sortedBy.value ?? sortedBy.text)(result), result])
      .sort(([a], [b]) => direction * compare(a, b)).map(([, result]) => result);
    for (const column of columns) column.header.ariaSort = column !== sortedBy ? null : direction > 0 ? "ascending" : "descending";
    const cell = (result) => ({ text }, j) => make("td", {}, j ? text(result) : make("a", { href: this.link(result) }, text(result)));
    keepingFocus(this.body, () => fill(this.body, found.slice(0, MOST_LISTED).map((result) => make("tr", {}, columns.map(cell(result))))));
    fill(this.count, found.length > MOST_LISTED && `the first ${number(MOST_LISTED)} of `, counted(found.length, "result"));
  }
}

// Draw some links anew. If one of them has the focus, its successor gets it.
function keepingFocus(node, draw) {
  const address = node.contains(document.activeElement) && document.activeElement.href;
  draw();
  if (address) [...node.querySelectorAll("a")].find((link) => link.href === address)?.focus({ preventScroll: true });
}
