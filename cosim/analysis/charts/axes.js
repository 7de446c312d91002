// The scales and labels of a chart's two axes.

const DAY_S = 86400;
const TICK_STEPS_S = [
  0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600,
  900, 1800, 3600, 7200, 10800, 21600, 43200,
  ...[1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 10000].map((days) => days * DAY_S),
];
const AXIS = {
  font: "12px system-ui, sans-serif",
  stroke: "#222",
  grid: { stroke: "#e4e4e4", width: 1 },
  ticks: { stroke: "#e4e4e4", width: 1, size: 4 },
  gap: 3,
};
const MOST_DECADE_TICKS = 6;

/** "HH:MM:SS", with hours that go on past 24 as on the command line. */
function clock(time_s) {
  const ms = Math.round(time_s * 1000);
  const parts = [ms / 3600000, (ms / 60000) % 60, (ms / 1000) % 60];
  const text = parts.map((part) => String(Math.floor(part)).padStart(2, "0")).join(":");
  return ms % 1000 ? `${text}.${String(ms % 1000).padStart(3, "0")}` : text;
}

function dayOf(time_s) {
  return `day ${Math.floor(time_s / DAY_S) + 1}`;
}

/** A time or two, in the words of the axis. A day that both share is named once. */
function period(from_s, to_s, hasDays) {
  if (!hasDays) return range(clock(from_s), clock(to_s));
  const [from, to] = [clock(from_s % DAY_S), clock(to_s % DAY_S)];
  if (dayOf(from_s) === dayOf(to_s)) return `${range(from, to)} ${dayOf(to_s)}`;
  return range(`${from} ${dayOf(from_s)}`, `${to} ${dayOf(to_s)}`);
}

/** NaN if the text is no time. */
function parseClock(text) {
  const match = /^\s*(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*$/.exec(text);
  return match ? 3600 * match[1] + 60 * match[2] + Number(match[3] ?? 0) : NaN;
}

function timeAxis(hasDays) {
  const label = (time_s, step_s) => {
    const text = clock(hasDays ? time_s % DAY_S : time_s).slice(0, step_s < 60 ? undefined : 5);
    return hasDays ? `${text}\n${dayOf(time_s)}` : text;
  };
  return {
    ...AXIS,
    size: hasDays ? 40 : 24,
    space: (plot, axis, from_s, to_s) => (to_s - from_s < 10 ? 96 : 72),
    incrs: TICK_STEPS_S,
    values: (plot, times_s, axis, space, step_s) =>
      times_s.map((time_s) => (time_s < 0 ? "" : label(time_s, step_s))),
  };
}

function shortNumber(value, digits = 8) {
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential() : String(rounded);
}

/** A vertical scale that holds `low` and `high`: `place` turns a value into a height on it. */
function linearScale(low, high, digits, leastSpan = 0) {
  const lastDigit = Math.max(Math.abs(low), Math.abs(high)) * 10 ** (1 - digits);
  const margin = Math.max(0.06 * (high - low), 3 * lastDigit, (leastSpan - high + low) / 2) || 1;
  return {
    place: (value) => value,
    range: [low - margin, high + margin],
    ticks(step) {
      const first = Math.ceil(this.range[0] / step);
      const count = Math.floor(this.range[1] / step) - first + 1;
      return Array.from({ length: count }, (_, k) => (first + k) * step);
    },
  };
}

/** Linear from zero to a knee, and logarithmic above it. `least` is the smallest positive value. */
function logarithmicScale(least, high, decades) {
  const first = Math.floor(Math.log10(Math.max(least, high / 10 ** decades)));
  const knee = 10 ** first;
  const count = Math.floor(Math.log10(2 * high)) - first + 1;
  const every = Math.ceil(count / MOST_DECADE_TICKS);
  const place = (value) => (value < knee ? (every * value) / knee : every + Math.log10(value / knee));
  const marked = Array.from({ length: Math.ceil(count / every) }, (_, k) => knee * 10 ** (k * every));
  return { place, range: [-0.15 * every, place(2 * high)], ticks: () => [0, ...marked] };
}

/** `scale` gives the chart's present scale. */
function valueAxis(scale) {
  return {
    ...AXIS,
    size: 62,
    space: 28,
    splits: (plot, axis, low, high, step) => scale().ticks(step).map(scale().place),
    values: (plot, heights, axis, space, step) =>
      scale().ticks(step).map((value) => shortNumber(value)),
  };
}
