// Draws the lifelines, and the strip of the whole run above them.

const GUTTER = 84, MARGIN = 12, TOP = 62, MIN_ROW = 26, MAX_ROW = 110;
const MAX_ARROWS = 400, MAX_LABELS = 70, BAR_WIDTH = 4, TRAFFIC_COLOUR = "#9db8dd";
const timeline = $("timeline"), overview = $("overview");
const layout = { width: 0, step: 0, rows: new Map() };
let drawn = [];  // [event, x1, y1, x2, y2], for the pointer.

const xOf = (time) => GUTTER + ((time - view.from) / (view.until - view.from)) * layout.width;
const timeAt = (x) => view.from + ((x - GUTTER) / layout.width) * (view.until - view.from);

function prepare(canvas, height) {
  const width = canvas.clientWidth, scale = devicePixelRatio;
  canvas.style.height = `${height}px`;
  [canvas.width, canvas.height] = [width * scale, height * scale];
  const pen = canvas.getContext("2d");
  pen.scale(scale, scale);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  layout.width = Math.max(1, width - GUTTER - MARGIN);
  return pen;
}

function stroke(pen, colour, ...points) {
  pen.strokeStyle = colour;
  pen.beginPath();
  for (let at = 0; at < points.length; at += 2) pen.lineTo(points[at], points[at + 1]);
  pen.stroke();
}

function write(pen, colour, text, x, y) {
  pen.save();
  Object.assign(pen, { fillStyle: colour, strokeStyle: "#ffffffd8", lineWidth: 4, lineJoin: "round" });
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
  pen.restore();
}

function cross(pen, colour, x, y, size) {
  stroke(pen, colour, x - size, y - size, x + size, y + size);
  stroke(pen, colour, x - size, y + size, x + size, y - size);
}

// Writes a label unless it would cover the last one of its row.
function labeller(pen) {
  const ends = new Map();
  return (colour, text, x, y) => {
    if (x < (ends.get(y) ?? GUTTER)) return;
    write(pen, colour, (text = text.slice(0, 48)), x, y);
    ends.set(y, x + pen.measureText(text).width + 8);
  };
}

function drawTimeline() {
  const room = $("lifelines").clientHeight, count = shown.lifelines.length;
  const step = Math.min(MAX_ROW, Math.max(MIN_ROW, (room - TOP - 4) / count));
  const height = Math.max(room, Math.floor(TOP + step * count));
  const pen = prepare(timeline, height);
  layout.rows = new Map(shown.lifelines.map((lifeline, row) => [lifeline, Math.round(TOP + step * (row + 0.5)) + 0.5]));
  layout.step = step;
  drawn = [];
  for (const [lifeline, y] of layout.rows) write(pen, "#1c2430", run.lifelines[lifeline], MARGIN, y);
  pen.beginPath();
  pen.rect(GUTTER - 6, 0, layout.width + 6 + MARGIN, height);
  pen.clip();
  drawAxis(pen, height);
  drawPartitions(pen, height);
  drawLifelines(pen);
  const counts = drawMessages(pen);
  drawMarks(pen, height);
  stroke(pen, "#1c2430", xOf(view.cursor), 16, xOf(view.cursor), height);
  return counts;
}

function drawAxis(pen, height) {
  const least = ((view.until - view.from) * 90) / layout.width;
  const power = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].map((each) => each * power).find((each) => each >= least);
  const digits = Math.max(0, 6 - Math.floor(Math.log10(step) + 1e-9));
  for (let time = Math.ceil(view.from / step) * step; time <= view.until; time += step) {
    stroke(pen, "#eef1f5", xOf(time), 16, xOf(time), height);
    write(pen, "#566273", seconds(time, digits), xOf(time), 9);
  }
}

function drawPartitions(pen, height) {
  const label = labeller(pen);
  for (const { at, until, pairs } of view.hiddenLayers.has("partition") ? [] : partitions) {
    if (until < view.from || at > view.until) continue;
    const left = Math.max(GUTTER, xOf(at)), width = Math.min(xOf(until), timeline.clientWidth) - left;
    const text = describeCuts(pairs);
    pen.fillStyle = "#c76a0014";
    pen.fillRect(left, 42, width, height);
    if (pen.measureText(text.slice(0, 48)).width < width) label(COLOURS.partition, text, left + 3, 52);
    drawn.push([{ at, from: -1, kind: "partition", text }, left, 52, left + width, 52]);
  }
}

// A lifeline is solid while its node runs, barred while the node is crashed or paused, and dotted
// before the node starts and after it leaves.
function drawLifelines(pen) {
  for (const y of layout.rows.values()) stroke(pen, "#8793a3", GUTTER, y, xOf(view.until), y);
  for (const [lifeline, from, until, kind] of downtimes) {
    if (!layout.rows.has(lifeline) || until < view.from || from > view.until) continue;
    const left = xOf(Math.max(from, view.from)), right = xOf(Math.min(until, view.until));
    const y = layout.rows.get(lifeline);
    if (kind === "start" || kind === "leave") {
      pen.setLineDash([5, 1]);
      stroke(pen, "#fff", left, y, right, y);
      pen.setLineDash([]);
    } else {
      pen.fillStyle = kind === "crash" ? "#1c243055" : "#8793a344";
      pen.fillRect(left, y - 4, right - left, 8);
    }
  }
}

// Draws the messages in view, and returns how many there are and whether each has its own arrow.
function drawMessages(pen) {
  const inView = messagesBetween(view.from, view.until), hasArrows = inView.length <= MAX_ARROWS;
  (hasArrows ? drawArrows : drawTraffic)(pen, inView);
  return { inView: inView.length, hasArrows };
}

// Too many arrows merge into a solid block. In their place, each lifeline gets a histogram of what
// its node sent: above the line the messages that arrived, and below it those that were lost.
function drawTraffic(pen, inView) {
  const bars = new Map();
  for (const { at, from, took } of inView) {
    const x = Math.floor(xOf(at) / BAR_WIDTH) * BAR_WIDTH, isLost = took < 0, key = `${from} ${x} ${isLost}`;
    if (!bars.has(key)) bars.set(key, { at, from, x, isLost, count: 0 });
    bars.get(key).count += 1;
  }
  const max = [...bars.values()].reduce((most, bar) => Math.max(most, bar.count), 1);
  for (const { at, from, x, isLost, count } of bars.values()) {
    const y = layout.rows.get(from);
    const height = (isLost ? 1 : -1) * (2 + (0.45 * layout.step - 2) * Math.sqrt(count / max));
    pen.fillStyle = isLost ? COLOURS.lost : TRAFFIC_COLOUR;
    pen.fillRect(x, y, BAR_WIDTH - 1, height);
    const text = `${count} ${count === 1 ? "message" : "messages"}${isLost ? " that never arrived" : ""}`;
    drawn.push([{ at, from, kind: "sent", text }, x + 1, y, x + 1, y + height]);
  }
}

function drawArrows(pen, arrows) {
  const label = labeller(pen), labels = [];
  for (const message of arrows) {
    const colour = COLOURS[message.layer], isLost = message.took < 0;
    const x1 = xOf(message.at), y1 = layout.rows.get(message.from), goal = layout.rows.get(message.to);
    const x2 = isLost ? x1 + 8 : xOf(message.at + message.took);
    const y2 = isLost ? y1 + Math.sign(goal - y1) * Math.min(24, Math.abs(goal - y1) * 0.4) : goal;
    pen.globalAlpha = isLost ? 0.8 : Math.min(0.8, 8 / Math.sqrt(arrows.length));
    stroke(pen, colour, x1, y1, x2, y2);
    if (isLost) cross(pen, colour, x2, y2, 3);
    else drawHead(pen, colour, x2, y2, Math.atan2(y2 - y1, x2 - x1));
    pen.globalAlpha = 1;
    // The label goes in the gap beside the sender's lifeline, where it covers no other lifeline.
    const along = Math.min(0.5, layout.step / 2 / Math.abs(y2 - y1));
    const labelX = x1 + along * (x2 - x1) + 5, labelY = 4 * Math.round((y1 + along * (y2 - y1)) / 4);
    if (arrows.length <= MAX_LABELS) labels.push([colour, message.kind, labelX, labelY]);
    drawn.push([message, x1, y1, x2, y2]);
  }
  for (const each of labels) label(...each);
}

function drawHead(pen, colour, x, y, angle) {
  const barb = (turn) => [x - 7 * Math.cos(angle + turn), y - 7 * Math.sin(angle + turn)];
  stroke(pen, colour, ...barb(0.35), x, y, ...barb(-0.35));
}

function drawMarks(pen, height) {
  const inView = shown.marks.slice(lowerBound(shown.marks, view.from), lowerBound(shown.marks, view.until + 1));
  const label = labeller(pen), taken = new Set();
  for (const mark of inView) {
    const x = xOf(mark.at), y = layout.rows.get(mark.from) ?? 30, colour = COLOURS[mark.kind];
    const spot = `${mark.kind} ${x | 0} ${y}`;
    if (taken.has(spot)) continue;
    taken.add(spot);
    pen.fillStyle = colour;
    if (mark.kind === "fault") {
      stroke(pen, "#c76a0077", x, 23, x, height);
      label(colour, mark.text, x + 3, y);
    } else if (mark.kind === "crash") {
      pen.lineWidth = 2.5;
      cross(pen, colour, x, y, 6);
      pen.lineWidth = 1;
      write(pen, colour, "crashed", x + 8, y + 13);
    } else if (mark.kind === "leave") {
      pen.fillRect(x - 5, y - 5, 10, 10);
      write(pen, colour, "left", x + 8, y + 13);
    } else if (mark.kind === "view") {
      pen.fill(new Path2D(`M${x} ${y - 7}l6 7l-6 7l-6 -7z`));
      label(colour, mark.text, x + 4, y - 13);
    } else if (mark.kind === "delivery") {
      pen.fill(new Path2D(`M${x - 3} ${y}a3 3 0 1 0 6 0a3 3 0 1 0 -6 0`));
      if (inView.length <= MAX_LABELS) label(colour, mark.text, x + 3, y + 12);
    } else {
      pen.fillRect(x - 1, y - 6, 2, 12);
    }
    drawn.push([mark, x, y, x, y]);
  }
}

function drawOverview() {
  const pen = prepare(overview, 36), span = run.end - beginning || 1;
  const x = (time) => GUTTER + (Math.max(0, time - beginning) / span) * layout.width;
  const columns = new Float64Array(Math.ceil(GUTTER + layout.width) + 1);
  for (const message of shown.messages) columns[x(message.at) | 0] += 1;
  const max = Math.sqrt(Math.max(1, ...columns));
  write(pen, "#566273", "whole run", MARGIN, 18);
  pen.fillStyle = TRAFFIC_COLOUR;
  columns.forEach((count, at) => pen.fillRect(at, 34, 1, (-28 * Math.sqrt(count)) / max));
  pen.fillStyle = COLOURS.fault;
  for (const mark of marks) if (mark.kind === "fault") pen.fillRect(x(mark.at), 2, 1.5, 7);
  pen.strokeStyle = "#1c2430";
  pen.strokeRect(x(view.from), 1.5, Math.max(2, x(view.until) - x(view.from)), 33);
}

function eventNear(x, y) {
  let best = null, least = 8;
  for (const [event, x1, y1, x2, y2] of drawn) {
    const dx = x2 - x1, dy = y2 - y1;
    const along = Math.max(0, Math.min(1, ((x - x1) * dx + (y - y1) * dy) / (dx * dx + dy * dy || 1)));
    const bonus = dx || dy ? 0 : 4;  // A mark is small, and arrows end on it.
    const distance = Math.hypot(x - x1 - along * dx, y - y1 - along * dy) - bonus;
    if (distance <= least) [best, least] = [event, distance];
  }
  return best;
}
