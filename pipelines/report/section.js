// One run of one problem. Its controls are made once, so that news takes no focus from them.

const MOST_EVENTS = 8;

class Section {
  constructor(run, isLive) {
    this.name = run.name;
    this.choice = null; // a key and a time
    this.events = make("nav", { "aria-label": "what happened" });
    this.picker = make("select", { "aria-label": "key" });
    this.slider = make("input", { type: "range", min: 0, "aria-label": "window" });
    this.newest = make("input", { type: "checkbox" });
    this.newest.checked = isLive;
    this.listing = new Listing(run, (result) => this.link(result.key, startOf(result)));
    [this.headline, this.charts, this.particulars] = [make("div"), make("div"), make("div")];
    const [first] = run.results;
    this.node = make("section", {}, make("h2", {}, run.name), this.events,
      make("div", { class: "controls" },
        first.key != null && make("label", {}, "Key ", this.picker),
        first.window_end != null && [make("label", { class: "wide" }, "Window ", this.slider), isLive && make("label", {}, this.newest, " Follow the newest")]),
      this.headline, this.charts, this.particulars, this.listing.node);

    this.picker.addEventListener("change", () => this.choose([...this.run.histories.keys()][this.picker.selectedIndex], this.choice.time));
    // To take hold of the slider is to choose its window, even if that is the newest.
    for (const type of ["pointerdown", "input"]) {
      this.slider.addEventListener(type, () => this.choose(this.choice.key, startOf(this.history[this.slider.value])));
    }
    this.newest.addEventListener("change", () => {
      history.replaceState(null, "", this.newest.checked ? "#" : this.link(this.choice.key, this.choice.time));
      this.draw();
    });
    this.node.addEventListener("click", (event) => {
      const link = event.target.closest("a");
      if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
      event.preventDefault();
      this.open(link.hash);
    });
  }

  get history() {
    return this.run.histories.get(this.choice.key);
  }

  link(key, time) {
    const fields = { run: this.name, key, window: time ? new Date(time).toISOString() : null };
    return `#${new URLSearchParams(Object.entries(fields).filter(([, value]) => value != null))}`;
  }

  // Show what a link names, if that is in this run.
  open(hash) {
    const fields = new URLSearchParams(hash.slice(1));
    if (fields.get("run") !== this.name || !this.run.histories.has(fields.get("key"))) return;
    this.choose(fields.get("key"), Date.parse(fields.get("window")) || 0);
    if (this.headline.getBoundingClientRect().top < 0 || this.node.getBoundingClientRect().top > innerHeight / 2) this.node.scrollIntoView();
  }

  choose(key, time) {
    this.choice = { key, time };
    this.newest.checked = false;
    history.replaceState(null, "", this.link(key, time));
    this.draw();
  }

  update(run, land) {
    [this.run, this.land] = [{ ...run, histories: historiesOf(run.results) }, land];
    const { results, histories } = this.run;
    const events = eventsAmong(results);
    if (!histories.has(this.choice?.key)) {
      const latest = [...histories.values()].map((each) => each.findLast(isAnswered) ?? each.at(-1));
      const opening = events[0] ?? latest.find(isAnswered) ?? latest[0];
      this.choice = { key: opening.key, time: startOf(opening) };
    }
    this.offerKeys();
    this.offerEvents(events);
    this.listing.update(results);
    this.draw();
  }

  offerKeys() {
    const names = [...this.run.histories].map(([key, each]) => (each.some(isDoubted) ? `${key} (!)` : `${key}`));
    const { options } = this.picker;
    if (names.length === options.length && names.every((name, i) => name === options[i].textContent)) return;
    fill(this.picker, names.map((name) => make("option", {}, name)));
  }

  offerEvents(events) {
    const { results } = this.run;
    const doubted = results.filter(isDoubted).reverse();
    const offered = new Set([...events.slice(0, MOST_EVENTS), ...doubted.slice(0, MOST_EVENTS)]);
    const link = (result) => make("a", { href: this.link(result.key, startOf(result)), class: isDoubted(result) ? "doubted" : "" },
      `${[result.key, beginning(result)].filter(Boolean).join(", ")}: ${notesOn(result)}`);
    this.events.hidden = results.length < 2 && results[0].window_end == null;
    keepingFocus(this.events, () => fill(this.events, offered.size ? [...offered].map(link) : make("span", { class: "aside" }, "Nothing new, and no warnings.")));
  }

  draw() {
    const { run, choice, history: own } = this;
    if (this.newest.checked) choice.time = startOf(own.at(-1));
    const result = resultAt(own, choice.time);
    this.picker.selectedIndex = [...run.histories.keys()].indexOf(choice.key);
    this.slider.max = own.length - 1;
    this.slider.value = own.indexOf(result);
    this.slider.ariaValueText = span(result);
    const width = this.charts.clientWidth;
    // What is above the charts changes its height, and they must stay under the pointer.
    const chooseInChart = (chosen) => {
      const before = this.charts.getBoundingClientRect().top;
      this.choose(chosen.key, startOf(chosen));
      scrollBy(0, this.charts.getBoundingClientRect().top - before);
    };
    const missed = !covers(result, choice.time) && stamp(new Date(choice.time).toISOString().replace(".000", ""), result.timezone);
    fill(this.headline, missed && make("p", { class: "aside" }, `There is no result for ${missed}, so this is the nearest.`), headline(result, run.meaning));
    fill(this.charts, run.results.length > 1 && overview(run, result, width, chooseInChart), clusterSizes(own, result, width, chooseInChart));
    // The same result is left as it is, and so are its tables' scroll bars.
    const drawn = JSON.stringify([result, width]);
    if (drawn !== this.drawn) fill(this.particulars, particulars(result, width, this.land));
    this.drawn = drawn;
  }
}
