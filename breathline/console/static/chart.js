// Line charts on a canvas: sparklines, waveforms and trends with axes.

export const COLOURS = {
  breathing: "#0b5c8a",
  heart: "#a3204c",
  spo2: "#5b3fa3",
  temperature: "#8a4b00",
  pulse: "#0d6b55",
  ink: "#111b24",
  faint: "#46535f",
  grid: "#dfe4e9",
  marker: "#6a3fb5",
};
const FONT = "12px system-ui, sans-serif";
const MAX_TICKS = 200;
const AXES = { left: 38, right: 6, top: 6, bottom: 6 };
const BARE = { left: 0, right: 3, top: 3, bottom: 3 };

// A range that holds the values, with a margin, and is at least `least` wide.
export function rangeOf(values, least) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (low > high) return null;
  const half = Math.max((high - low) * 0.55, least / 2);
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

// Round values within a range, about `wanted` of them, from `steps` if given.
export function ticks([low, high], wanted, steps) {
  const rough = (high - low) / Math.max(wanted, 1);
  const power = 10 ** Math.floor(Math.log10(rough));
  const choices = steps ?? [1, 2, 5, 10].map((factor) => factor * power);
  const step = choices.find((choice) => choice >= rough) ?? choices.at(-1);
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step) - first + 1;
  if (!(length > 0 && length <= MAX_TICKS)) return [];
  return Array.from({ length }, (_, i) => Number(((first + i) * step).toPrecision(12)));
}

// The stretches in which a trend is empty. A row stands for the step that ends at it.
export function emptyStretches({ x, y }) {
  const stretches = [];
  y.forEach((value, i) => {
    if (value !== null) return;
    if (i && y[i - 1] === null) stretches.at(-1)[1] = x[i];
    else stretches.push([x[i - 1] ?? x[i], x[i]]);
  });
  return stretches;
}

/**
 * x, y     the ranges shown; y may be null if there is nothing to show
 * lines    {x, y, colour, gap, fill}: broken at nulls, and at steps in x over `gap`
 * hatched  [from, to] stretches
 * marks    {start, end, text}: an instant if `end` is null
 * axis     whether to label y; xTicks: (width in px) => [[x, text]]; note: text for an empty chart
 */
export function draw(canvas, { x, y, lines = [], hatched = [], marks = [], axis, xTicks, note }) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  if (!width || !height) return;
  const pen = prepare(canvas, width, height);
  const margin = axis ? AXES : BARE;
  const box = {
    left: margin.left,
    right: width - margin.right,
    top: margin.top + (marks.some(({ text }) => text) ? 15 : 0),
    bottom: height - margin.bottom - (xTicks ? 14 : 0),
  };
  const px = (value) => box.left + ((value - x[0]) / (x[1] - x[0])) * (box.right - box.left);
  const py = (value) => box.bottom - ((value - y[0]) / (y[1] - y[0])) * (box.bottom - box.top);

  pen.fillStyle = COLOURS.faint;
  pen.textAlign = "right";
  for (const value of axis && y ? ticks(y, (box.bottom - box.top) / 13) : []) {
    rule(pen, COLOURS.grid, box.left, py(value), box.right, py(value));
    pen.fillText(value, box.left - 5, py(value));
  }
  pen.textAlign = "center";
  for (const [value, text] of xTicks?.(box.right - box.left) ?? []) {
    const half = pen.measureText(text).width / 2;
    rule(pen, COLOURS.grid, px(value), box.top, px(value), box.bottom + 3);
    pen.fillText(text, Math.min(Math.max(px(value), half), width - half), height - 7);
  }
  pen.beginPath();
  pen.rect(box.left, 0, width - box.left, box.bottom + 2);
  pen.clip();
  pen.fillStyle = hatching(pen);
  for (const [from, to] of hatched) {
    pen.fillRect(px(from), box.top, px(to) - px(from), box.bottom - box.top);
  }
  drawMarks(pen, marks, px, box);
  if (y) for (const line of lines) drawLine(pen, line, px, py, box);
  if (note) {
    Object.assign(pen, { fillStyle: COLOURS.faint, textAlign: "center" });
    pen.fillText(note, (box.left + box.right) / 2, (box.top + box.bottom) / 2);
  }
  pen.restore();
}

function prepare(canvas, width, height) {
  const [wide, high] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== wide || canvas.height !== high) [canvas.width, canvas.height] = [wide, high];
  const pen = canvas.getContext("2d");
  pen.save();
  pen.scale(wide / width, high / height);
  pen.clearRect(0, 0, width, height);
  return Object.assign(pen, {
    font: FONT,
    textBaseline: "middle",
    lineJoin: "round",
    lineCap: "round",
  });
}

function rule(pen, colour, x0, y0, x1, y1) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: 1 });
  pen.beginPath();
  pen.moveTo(x0, y0);
  pen.lineTo(x1, y1);
  pen.stroke();
}

let pattern;

function hatching(pen) {
  if (!pattern) {
    const cell = Object.assign(document.createElement("canvas"), { width: 6, height: 6 });
    rule(cell.getContext("2d"), "#aab4bd", 0, 6, 6, 0);
    pattern = pen.createPattern(cell, "repeat");
  }
  return pattern;
}

function drawMarks(pen, marks, px, box) {
  let taken = box.right; // labels are placed from the right, so that the newest always has one
  pen.textAlign = "left";
  for (const { start, end, text } of [...marks].reverse()) {
    const [from, to] = [px(start), px(end ?? start)];
    if (to < box.left || from > box.right) continue;
    rule(pen, `${COLOURS.marker}77`, from, 0, from, box.bottom);
    if (!text) continue;
    pen.fillStyle = `${COLOURS.marker}22`;
    pen.fillRect(from, 1, to - from, 16);
    const label = text.length > 26 ? `${text.slice(0, 25)}…` : text;
    const width = pen.measureText(label).width + 4;
    const at = Math.min(Math.max(from, box.left), box.right - width);
    const fits = end === null || to >= box.right || at + width <= to;
    if (fits && at + width <= taken) {
      pen.fillStyle = COLOURS.marker;
      pen.fillText(label, at + 3, 9);
      taken = at;
    }
  }
}

function drawLine(pen, { x, y, colour, gap = Infinity, fill }, px, py, box) {
  pen.beginPath();
  for (let i = 0; i < x.length; i++) {
    if (y[i] === null) continue;
    // The short step makes a dot of a value that has no neighbours.
    if (!i || y[i - 1] === null || x[i] - x[i - 1] > gap) pen.moveTo(px(x[i]) - 0.5, py(y[i]));
    pen.lineTo(px(x[i]), py(y[i]));
  }
  Object.assign(pen, { strokeStyle: colour, lineWidth: 1.8 });
  pen.stroke();
  if (fill) {
    pen.lineTo(px(x.at(-1)), box.bottom);
    pen.lineTo(px(x[0]), box.bottom);
    pen.fillStyle = `${colour}22`;
    pen.fill();
  }
}
