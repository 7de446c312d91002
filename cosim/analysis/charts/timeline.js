// What the charts of one trace share: the window of time, the cursor and the hidden runs.

const FEWEST_STEPS = 4; // The narrowest window.
const MOST_EVENTS_TOLD = 3;

class Timeline {
  /** `data` is what `content.timeline` gave. */
  constructor(section, data) {
    Object.assign(this, data, { section, charts: [], hidden: new Set() });
    [this.from_s, this.to_s] = [this.start_s, this.end_s];
    /** Timelines that cover the same time zoom together, and share their cursor. */
    this.linked = [this];
    [this.from, this.to] = section.querySelectorAll(".bar input[type=text]");
    for (const input of [this.from, this.to]) input.addEventListener("change", () => this.typed());
    const actions = {
      in: () => this.zoom(1 / 2),
      out: () => this.zoom(2),
      earlier: () => this.move(-1 / 2),
      later: () => this.move(1 / 2),
      all: () => this.showAll(),
    };
    for (const button of section.querySelectorAll(".bar button")) {
      button.addEventListener("click", actions[button.name]);
    }
    section.querySelector(".runs").append(...this.runs.map((run) => this.switchFor(run)));
    section.querySelector(".marks").append(...this.marks.map(keyOf));
    this.happening = section.querySelector(".happening");
    this.happening.hidden = !this.events.length;
  }

  get hasDays() {
    return this.end_s > DAY_S;
  }

  get hasWarmUp() {
    return this.scored_from_s > this.start_s;
  }

  get isZoomed() {
    return this.from_s > this.start_s || this.to_s < this.end_s;
  }

  switchFor(run) {
    const box = Object.assign(element("input", ""), { type: "checkbox", checked: true });
    box.addEventListener("change", () => {
      if (box.checked) this.hidden.delete(run.run);
      else this.hidden.add(run.run);
      this.redraw();
    });
    return element("label", "", box, swatch(run), element("span", "name", run.name));
  }

  typed() {
    const [from_s, to_s] = [parseClock(this.from.value), parseClock(this.to.value)];
    const isWindow = from_s < to_s && from_s < this.end_s && to_s > this.start_s;
    const whole = range(clock(this.start_s), clock(this.end_s));
    this.to.setCustomValidity(isWindow ? "" : `Write two times in order, within ${whole}`);
    if (isWindow) this.show(Math.max(from_s, this.start_s), Math.min(to_s, this.end_s));
  }

  zoom(factor, around_s = (this.from_s + this.to_s) / 2) {
    if (factor < 1 && this.to_s - this.from_s <= FEWEST_STEPS * this.step_s) return;
    const scaled = (time_s) => around_s + factor * (time_s - around_s);
    const least_s = factor < 1 ? 0 : this.step_s; // Or rounding to rows could undo a small step.
    this.show(scaled(this.from_s) - least_s, scaled(this.to_s) + least_s);
  }

  move(share) {
    const by_s = share * (this.to_s - this.from_s);
    this.show(this.from_s + by_s, this.to_s + by_s);
  }

  showAll() {
    this.show(this.start_s, this.end_s);
  }

  /** The window is rounded to whole steps, and shifted to lie within the run. */
  show(from_s, to_s) {
    const steps = (duration_s) => Math.round(duration_s / this.step_s);
    const rows = steps(this.end_s - this.start_s);
    const count = Math.min(rows, Math.max(FEWEST_STEPS, steps(to_s - from_s)));
    const first = Math.max(0, Math.min(rows - count, steps(from_s - this.start_s)));
    for (const timeline of this.linked) {
      timeline.from_s = this.start_s + first * this.step_s;
      timeline.to_s = this.end_s - (rows - first - count) * this.step_s;
      timeline.redraw();
    }
  }

  redraw() {
    [this.from.value, this.to.value] = [clock(this.from_s), clock(this.to_s)];
    this.to.setCustomValidity("");
    for (const chart of this.charts) chart.redraw();
  }

  /** The cursor of `source` is at this time, or with null has left it. */
  point(time_s, source) {
    for (const timeline of this.linked) {
      for (const chart of timeline.charts) {
        chart.point(time_s);
        if (chart !== source) chart.moveCursor(time_s);
      }
      timeline.tellEvents(time_s);
    }
  }

  tellEvents(time_s) {
    const near_s = MARGIN * (this.to_s - this.from_s);
    const holds = ({ at_s, duration_s }) =>
      time_s !== null && time_s >= at_s - near_s && time_s < at_s + (duration_s ?? Infinity) + near_s;
    const names = this.events.filter(holds).map((event) => event.name);
    const told = names.slice(-MOST_EVENTS_TOLD).reverse();
    if (names.length > told.length) told.push(`${names.length - told.length} more`);
    this.happening.textContent = told.length ? `At the cursor: ${told.join(" | ")}` : "";
  }
}

function keyOf({ name, color, dashes, lines_s }) {
  const sample = Object.assign(element("canvas", ""), { width: 28, height: 12 });
  const ctx = sample.getContext("2d");
  ctx.fillStyle = `${color}40`;
  ctx.strokeStyle = color;
  ctx.lineWidth = 2;
  ctx.setLineDash(dashes.map((length) => 2 * length));
  if (lines_s.length) ctx.stroke(new Path2D("M0 6H28"));
  else ctx.fillRect(0, 0, 28, 12);
  return element("li", "", sample, element("span", "", name));
}

/** The fixed figures give way only once every chart of their trace is ready. */
async function start(section) {
  const read = (parent) => JSON.parse(parent.querySelector(":scope > script").textContent);
  const timeline = new Timeline(section, read(section));
  for (const box of section.querySelectorAll(".chart")) {
    const data = read(box);
    await unpack(data);
    timeline.charts.push(new Chart(box, data, timeline));
  }
  section.classList.add("live");
  timeline.redraw();
  let width = section.clientWidth;
  new ResizeObserver(() => {
    if (width !== section.clientWidth) timeline.redraw();
    width = section.clientWidth;
  }).observe(section);
  return timeline;
}

const timelines = await Promise.all([...document.querySelectorAll(".timeline")].map(start));
for (const own of timelines) {
  own.linked = timelines.filter((to) => to.start_s === own.start_s && to.end_s === own.end_s);
}
