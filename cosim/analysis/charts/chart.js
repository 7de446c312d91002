// One chart: its lines, limits and marks, and the values under the cursor.
// Users' words reach the page only as text nodes.

const HEIGHT_PX = 210;
const LEAST_DRAG_PX = 4;
const MARGIN = 0.008; // Of the window, so that a spike in its first row is clear of the axis.
const BORDERS = { "--": "dashed", ":": "dotted", "-.": "dashed" };
const INK = "#222";
const WITH_WARM_UP = "These values include the warm-up, which the table leaves out.";

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

function swatch({ color, linestyle }) {
  if (linestyle === "x") return element("span", "cross", "×");
  const made = element("span", "swatch");
  made.style.borderTop = `3px ${BORDERS[linestyle] ?? "solid"} ${color}`;
  return made;
}

class Chart {
  /** `data` is what `Packed.for_script` gave, unpacked. */
  constructor(box, data, timeline) {
    Object.assign(this, { box, data, timeline, parts: [], scale: linearScale(0, 1, 1) });
    this.when = element("span", "when");
    this.entries = data.lines.map((line) =>
      element("li", "", swatch(line), element("span", "name", line.name), element("b", "value")),
    );
    const limits = data.limits.map(({ name, linestyle }) =>
      element("li", "limit", swatch({ color: INK, linestyle }), name),
    );
    const [frame, heading] = [element("div", ""), element("span", "title", data.title)];
    const key = element("ul", "readout", ...this.entries, ...limits);
    this.unscored = element("p", "unscored", WITH_WARM_UP);
    box.prepend(element("div", "heading", heading, this.when), frame, key, this.unscored);
    this.plot = new uPlot(this.options(), [[0], ...data.lines.map(() => [null])], frame);
    this.listen(this.plot.over);
  }

  options() {
    const { data, timeline } = this;
    const series = data.lines.map((line) => ({
      stroke: line.color,
      fill: line.color,
      width: LINE_PX * line.weight,
      alpha: 0.9, // So that a run shows through those drawn after it.
      dash: DASHES[line.linestyle]?.map((length) => length * devicePixelRatio),
      points: { show: false },
      paths: (plot, number) => this.paths(plot, number),
    }));
    const window_s = () => {
      const margin_s = MARGIN * (timeline.to_s - timeline.from_s);
      return [timeline.from_s - margin_s, timeline.to_s + margin_s];
    };
    return {
      width: 600,
      height: HEIGHT_PX,
      padding: [8, 22, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { setScale: false } },
      scales: { x: { time: false, range: window_s }, y: { range: () => this.scale.range } },
      axes: [timeAxis(timeline.hasDays), valueAxis(() => this.scale)],
      series: [{}, ...series],
      hooks: {
        drawAxes: [(plot) => this.clipped(plot, () => this.drawMarks(plot))],
        draw: [(plot) => this.clipped(plot, () => this.drawLimits(plot))],
        setSelect: [(plot) => this.zoomToSelection(plot)],
      },
    };
  }

  listen(area) {
    const { timeline } = this;
    const timeOf = (event) =>
      this.plot.posToVal(event.clientX - area.getBoundingClientRect().left, "x");
    area.addEventListener("mousemove", (event) => timeline.point(timeOf(event), this));
    area.addEventListener("mouseleave", () => timeline.point(null, this));
    area.addEventListener("dblclick", () => timeline.showAll());
    area.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return; // The wheel alone scrolls the page.
      event.preventDefault();
      timeline.zoom(2 ** Math.max(-0.5, Math.min(0.5, event.deltaY / 100)), timeOf(event));
      timeline.point(timeOf(event), this);
    });
  }

  zoomToSelection(plot) {
    const { left, width } = plot.select;
    plot.setSelect({ left: 0, width: 0 }, false);
    if (width >= LEAST_DRAG_PX) {
      this.timeline.show(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
    }
  }

  /** Each column of pixels gets the lowest and the highest of its rows, so no spike is left out. */
  redraw() {
    const { data, timeline, plot } = this;
    const isShown = data.lines.map((line) => !timeline.hidden.has(line.run));
    this.entries.forEach((entry, k) => (entry.hidden = !isShown[k]));
    const width = this.box.clientWidth;
    if (!width) return; // As when the page is printed.
    this.whole = Stretch.within(data, timeline.from_s, timeline.to_s);
    // A line through few points must go on to those just outside, to reach the edges.
    const more = this.whole.stop - this.whole.first <= FEW_POINTS ? 1 : 0;
    this.parts = Stretch.within(data, timeline.from_s, timeline.to_s, more).split(width);
    const pairs = data.lines.map((line, k) =>
      this.parts.flatMap((part) => (isShown[k] && part.extremes(line)) || [null, null]),
    );
    this.scale = this.scaleFor(pairs.filter((_, k) => data.lines[k].linestyle !== "x").flat());
    const heights = pairs.map((own) => own.map((v) => (v === null ? v : this.scale.place(v))));
    const times_s = this.parts.map((part) => part.placeIn(timeline.from_s, timeline.to_s));
    plot.batch(() => {
      if (plot.width !== width) plot.setSize({ width, height: HEIGHT_PX });
      plot.setData([times_s.flatMap((time_s) => [time_s, time_s]), ...heights]);
    });
    this.point(null);
  }

  /** One that holds every value, and the limits that they come near. */
  scaleFor(values) {
    const { digits, decades, limits, least_span } = this.data;
    let [low, least, high] = [Infinity, Infinity, -Infinity];
    for (const value of values.filter((value) => value !== null)) {
      [low, high] = [Math.min(low, value), Math.max(high, value)];
      if (value > 0) least = Math.min(least, value);
    }
    if (low > high) low = high = limits[0]?.value ?? 0;
    if (decades && low >= 0 && high > 0) return logarithmicScale(least, high, decades);
    if (decades && low === 0) return linearScale(0, 1, digits);
    const near = limits
      .map((limit) => limit.value)
      .filter((value, k) => {
        const distance = Math.max(low - value, value - high);
        return distance <= high - low || (k === 0 && !this.timeline.isZoomed);
      });
    return linearScale(Math.min(low, ...near), Math.max(high, ...near), digits, least_span);
  }

  /** The library's own paths would cut off a value that has a gap beside it. */
  paths(plot, number) {
    const [times_s, heights] = [plot.data[0], plot.data[number]];
    const columns = this.parts.map((_, k) => {
      if (heights[2 * k] === null) return null;
      const ys = heights.slice(2 * k, 2 * k + 2).map((height) => plot.valToPos(height, "y", true));
      return [plot.valToPos(times_s[2 * k], "x", true), ...ys];
    });
    const { linestyle, weight } = this.data.lines[number - 1];
    return linestyle === "x" ? crosses(columns, plot.bbox.top) : lineThrough(columns, weight);
  }

  clipped({ ctx, bbox }, draw) {
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    ctx.lineWidth = devicePixelRatio;
    ctx.lineCap = "butt";
    draw();
    ctx.restore();
  }

  drawMarks(plot) {
    const { ctx, bbox } = plot;
    const x = (time_s) => Math.max(-1, Math.min(ctx.canvas.width, plot.valToPos(time_s, "x", true)));
    for (const { color, dashes, lines_s, tints_s } of this.timeline.marks) {
      const [tint, lines] = [new Path2D(), new Path2D()];
      for (const [from_s, to_s] of tints_s) {
        tint.rect(x(from_s), bbox.top, x(to_s) - x(from_s), bbox.height);
      }
      for (const left of new Set(lines_s.map((time_s) => Math.round(x(time_s))))) {
        lines.moveTo(left + 0.5, bbox.top);
        lines.lineTo(left + 0.5, bbox.top + bbox.height);
      }
      ctx.fillStyle = `${color}1f`; // The last two digits are the opacity.
      ctx.fill(tint);
      drawLines(ctx, lines, color, dashes.map((length) => 1.5 * length));
    }
  }

  drawLimits(plot) {
    for (const { value, linestyle } of this.data.limits) {
      const [line, y] = [new Path2D(), plot.valToPos(value, "y", true)];
      line.moveTo(0, y);
      line.lineTo(plot.ctx.canvas.width, y);
      drawLines(plot.ctx, line, INK, DASHES[linestyle]);
    }
  }

  /** Read out the rows nearest to a time, or with null the whole window. */
  point(time_s) {
    const distance = (part) => Math.max(part.from_s - time_s, time_s - part.to_s);
    const nearer = (one, other) => (distance(other) < distance(one) ? other : one);
    const part = time_s === null ? this.whole : this.parts.reduce(nearer, this.parts[0]);
    const hasRows = part && part.stop > part.first;
    const { hasDays, hasWarmUp, scored_from_s } = this.timeline;
    this.when.textContent = hasRows ? period(part.from_s, part.to_s, hasDays) : "no row";
    this.unscored.hidden = !hasWarmUp;
    // It keeps its room, so that the page does not jump under the cursor.
    this.unscored.style.visibility = hasRows && part.from_s < scored_from_s ? "" : "hidden";
    this.data.lines.forEach((line, k) => {
      const extremes = hasRows && part.extremes(line)?.sort((one, other) => one - other);
      const texts = extremes && extremes.map((value) => shortNumber(value, this.data.digits));
      const text = line.linestyle === "x" ? (texts ? "yes" : "no") : texts ? range(...texts) : "none";
      this.entries[k].lastChild.textContent = text;
    });
  }

  moveCursor(time_s) {
    const left = time_s === null ? -10 : this.plot.valToPos(time_s, "x");
    this.plot.setCursor({ left, top: 0 }, false);
  }
}

function range(from, to) {
  return from === to ? from : `${from} to ${to}`;
}
