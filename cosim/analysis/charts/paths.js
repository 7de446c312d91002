// The shapes of a chart's lines, in the pixels of its canvas.
// A column is [x, the y of the extreme that came first, the y of the other], or null for a gap.

const LINE_PX = 1.25;
const DOT_PX = 3;
const TALL_PX = 6;
const FEW_POINTS = 60; // Up to this many are marked with dots.
const DASHES = { "--": [6, 3], ":": [1, 3], "-.": [7, 3, 1, 3] };

/** A tall column is a solid bar: a dash could miss its tip, and a zigzag is slow to draw. */
function lineThrough(columns, weight) {
  const [stroke, fill] = [new Path2D(), new Path2D()];
  const sizes = [LINE_PX, DOT_PX + LINE_PX * (weight - 1), TALL_PX];
  const [width, dot, tall] = sizes.map((size) => size * devicePixelRatio);
  for (const [k, column] of columns.entries()) {
    if (!column) continue;
    const [[x, first, second], before] = [column, columns[k - 1]];
    const isBeside = before && x - before[0] <= 2 * width;
    const ys = isBeside ? [before[2], first, second] : [first, second];
    const [top, height] = [Math.min(...ys), Math.max(...ys) - Math.min(...ys)];
    const isBar = height > tall;
    if (before && !(isBar && isBeside)) stroke.lineTo(x, first);
    else stroke.moveTo(x, first);
    if (isBar) {
      fill.rect(x - (weight * width) / 2, top, weight * width, height);
      stroke.moveTo(x, second);
    } else stroke.lineTo(x, second);
    if (columns.length <= FEW_POINTS || !(before || columns[k + 1])) {
      for (const y of [first, second]) fill.rect(x - dot / 2, y - dot / 2, dot, dot);
    }
  }
  return { stroke, fill, flags: 0 };
}

function crosses(columns, top) {
  const [stroke, size] = [new Path2D(), DOT_PX * devicePixelRatio];
  for (const [x] of columns.filter(Boolean)) {
    for (const side of [-size, size]) {
      stroke.moveTo(x - side, top + size);
      stroke.lineTo(x + side, top + 3 * size);
    }
  }
  return { stroke, fill: new Path2D(), flags: 0 };
}

function drawLines(ctx, path, color, dashes) {
  ctx.strokeStyle = color;
  ctx.setLineDash(dashes.map((length) => length * devicePixelRatio));
  ctx.stroke(path);
}
