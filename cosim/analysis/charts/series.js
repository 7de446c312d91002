// Reading the rows that packing.py stored, and reducing them to what fits across a chart.

const LEAST_EXPONENT = -46;
const NAN_CODE = -(2 ** 29);

async function inflate(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/** The inverse of `decimal_codes`. */
function decoder(digits) {
  const least = 10 ** (digits - 1);
  const inDecade = 9 * least;
  const units = Array.from({ length: 100 }, (_, k) => 10 ** (k + LEAST_EXPONENT) / least);
  return (code) => {
    if (code === 0) return 0;
    if (code === NAN_CODE) return NaN;
    const size = Math.abs(code);
    return Math.sign(code) * (least + (size % inDecade)) * units[Math.floor(size / inDecade)];
  };
}

/** Gives each line `lows` and `highs`, by bin. They are one array unless the chart is thinned. */
async function unpack(chart) {
  const [first, second, third, fourth] = await Promise.all(chart.planes.map(inflate));
  const decode = decoder(chart.digits);
  const width = chart.rows_in_bin === 1 ? 1 : 2;
  let at = 0;
  for (const line of chart.lines) {
    const columns = Array.from({ length: width }, () => new Float32Array(line.bins));
    const codes = [0, 0];
    for (let bin = 0; bin < line.bins; bin++) {
      for (let column = 0; column < width; column++, at++) {
        const unsigned = first[at] | (second[at] << 8) | (third[at] << 16) | (fourth[at] << 24);
        codes[column] += (unsigned >>> 1) ^ -(unsigned & 1);
        columns[column][bin] = decode(codes[column]);
      }
    }
    line.lows = columns[0];
    line.highs = columns[width - 1];
  }
}

/** A run of consecutive bins of a chart, from `first` up to but not including `stop`. */
class Stretch {
  constructor(chart, first, stop) {
    Object.assign(this, { chart, first, stop });
    this.from_s = chart.start_s + first * chart.rows_in_bin * chart.step_s;
    const lastRow = Math.min(stop * chart.rows_in_bin, chart.rows) - 1;
    this.to_s = chart.start_s + lastRow * chart.step_s;
  }

  /** The bins with a row from `from_s` to `to_s`, and `more` bins on each side. */
  static within(chart, from_s, to_s, more = 0) {
    const rounding = 1e-6;
    const firstRow = Math.ceil((from_s - chart.start_s) / chart.step_s - rounding);
    const lastRow = Math.floor((to_s - chart.start_s) / chart.step_s + rounding);
    const binOf = (row) => Math.floor(row / chart.rows_in_bin);
    const first = Math.max(0, binOf(firstRow) - more);
    const stop = Math.min(binOf(chart.rows - 1), binOf(lastRow) + more) + 1;
    return new Stretch(chart, first, Math.max(first, stop));
  }

  /** Where to draw it: in the middle of what a window shows of it, so that it stays in sight. */
  placeIn(from_s, to_s) {
    const [first_s, last_s] = [Math.max(this.from_s, from_s), Math.min(this.to_s, to_s)];
    return first_s <= last_s ? (first_s + last_s) / 2 : (this.from_s + this.to_s) / 2;
  }

  /** Into at most `count` stretches, which together hold every bin. */
  split(count) {
    const size = Math.max(1, Math.ceil((this.stop - this.first) / count));
    const parts = [];
    for (let first = this.first; first < this.stop; first += size) {
      parts.push(new Stretch(this.chart, first, Math.min(first + size, this.stop)));
    }
    return parts;
  }

  /** A line's lowest and highest value, in the order in which they came; null if it has none. */
  extremes({ lows, highs, bins }) {
    let [low, high, lowAt, highAt] = [Infinity, -Infinity, 0, 0];
    for (let bin = this.first, stop = Math.min(this.stop, bins); bin < stop; bin++) {
      if (lows[bin] < low) (low = lows[bin]), (lowAt = bin);
      if (highs[bin] > high) (high = highs[bin]), (highAt = bin);
    }
    if (low > high) return null;
    return lowAt <= highAt ? [low, high] : [high, low];
  }
}
