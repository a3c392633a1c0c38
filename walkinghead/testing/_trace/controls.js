// The filters, the pointer and the keys. Text from the run reaches the page only as `textContent`.

const MIN_SPAN = 200, EVENTS_LISTED = 12;
const MAX_INITIAL_SPAN = 10e6, MAX_INITIAL_MESSAGES = 60;
const LAYERS = {
  message: "→ messages", heartbeat: "→ heartbeats", lost: "× lost", partition: "▮ partitions",
  crash: "✖ crashes", leave: "■ leaves", view: "◆ views", delivery: "● deliveries", note: "| notes",
};
const faults = marks.filter((mark) => mark.kind === "fault");
let isDrawDue = false;

function redraw() {
  if (!isDrawDue) requestAnimationFrame(draw);
  isDrawDue = true;
}

function draw() {
  isDrawDue = false;
  drawOverview();
  const { inView, hasArrows } = drawTimeline();
  drawRing();
  listEvents();
  $("status").textContent = [
    `${seconds(view.from)} to ${seconds(view.until)}`,
    hasArrows ? `${inView} messages` : `${inView} messages, drawn as bars: zoom in for arrows`,
    run.omitted ? `the first ${run.omitted} events are left out` : "",
    "scroll to zoom, drag to move, click to set the cursor",
  ].filter(Boolean).join(" · ");
}

function show(from, span) {
  span = Math.min(Math.max(span, MIN_SPAN), Math.max(run.end - beginning, MIN_SPAN));
  view.from = Math.max(beginning, Math.min(from, run.end - span));
  view.until = view.from + span;
  redraw();
}

function zoom(factor, around) {
  const span = view.until - view.from, isInView = view.from <= view.cursor && view.cursor <= view.until;
  around ??= isInView ? view.cursor : view.from + span / 2;
  factor = Math.max(factor, MIN_SPAN / span);
  show(around - (around - view.from) * factor, span * factor);
}

function goTo(time) {
  const span = view.until - view.from;
  view.cursor = Math.max(beginning, Math.min(time, run.end));
  show(time < view.from || time > view.until ? time - span / 4 : view.from, span);
}

function goToFault(step) {
  const fault = faults[step > 0 ? lowerBound(faults, view.cursor + 1) : lowerBound(faults, view.cursor) - 1];
  if (fault) goTo(fault.at);
}

function listEvents() {
  const near = [shown.messages, shown.marks].flatMap((items) => {
    const index = lowerBound(items, view.cursor);
    return items.slice(Math.max(0, index - EVENTS_LISTED), index + EVENTS_LISTED);
  }).sort((one, other) => one.at - other.at);
  const index = lowerBound(near, view.cursor);
  $("events").replaceChildren(...near.slice(Math.max(0, index - EVENTS_LISTED / 2), index + EVENTS_LISTED).map((event) => {
    const item = document.createElement("li");
    item.textContent = `${seconds(event.at)} ${describeEvent(event)}`;
    item.style.color = COLOURS[event.layer];
    item.className = event === near[index] ? "next" : "";
    item.onclick = () => goTo(event.at);
    return item;
  }));
}

function addChoice(parent, text, hidden, key, colour = "") {
  const label = document.createElement("label"), box = document.createElement("input");
  Object.assign(box, { type: "checkbox", checked: !hidden.has(key), value: key });
  box.onchange = () => {
    if (box.checked) hidden.delete(key); else hidden.add(key);
    applyFilters();
    redraw();
  };
  label.style.color = colour;
  label.append(box, ` ${text}`);
  $(parent).append(label);
}

function setUpFilters() {
  for (const [layer, text] of Object.entries(LAYERS)) {
    addChoice("layers", text, view.hiddenLayers, layer, COLOURS[layer]);
  }
  run.lifelines.forEach((name, lifeline) => addChoice("nodes", name, view.hiddenLifelines, lifeline));
  const counts = new Map();
  for (const { kind } of messages) counts.set(kind, (counts.get(kind) ?? 0) + 1);
  for (const [kind, count] of [...counts].sort((one, other) => other[1] - one[1])) {
    addChoice("kinds", `${kind} (${count})`, view.hiddenKinds, kind);
  }
  $("search").oninput = () => {
    view.search = $("search").value;
    applyFilters();
    redraw();
  };
}

function setUpPointer() {
  let drag = null;
  timeline.onwheel = (event) => {
    event.preventDefault();
    const span = view.until - view.from;
    if (event.deltaX) show(view.from + (event.deltaX / layout.width) * span, span);
    else zoom(Math.exp(Math.max(-1, Math.min(1, event.deltaY / 300))), timeAt(event.offsetX));
  };
  timeline.onpointerdown = (event) => {
    drag = { x: event.offsetX, time: timeAt(event.offsetX), hasMoved: false };
    timeline.setPointerCapture(event.pointerId);
  };
  timeline.onpointermove = (event) => {
    if (drag && (drag.hasMoved ||= Math.abs(event.offsetX - drag.x) > 3)) {
      show(view.from + drag.time - timeAt(event.offsetX), view.until - view.from);
    }
    const near = drag ? null : eventNear(event.offsetX, event.offsetY), tip = $("tip");
    tip.hidden = !near;
    tip.textContent = near ? `${seconds(near.at, 4)}\n${describeEvent(near)}` : "";
    tip.style.left = `${event.clientX + 14}px`;
    tip.style.top = `${Math.min(event.clientY + 14, innerHeight - tip.offsetHeight)}px`;
  };
  timeline.onpointerup = (event) => {
    if (drag && !drag.hasMoved) goTo(eventNear(event.offsetX, event.offsetY)?.at ?? drag.time);
    drag = null;
  };
  timeline.onpointerleave = () => { $("tip").hidden = true; };
  overview.onpointerdown = overview.onpointermove = (event) => {
    if (!event.buttons) return;
    const time = beginning + ((event.offsetX - GUTTER) / layout.width) * (run.end - beginning);
    show(time - (view.until - view.from) / 2, view.until - view.from);
    goTo(time);
  };
}

function setUpButtons() {
  const pan = (share) => show(view.from + share * (view.until - view.from), view.until - view.from);
  const actions = [
    ["zoom-in", "+=", () => zoom(0.5)], ["zoom-out", "-", () => zoom(2)],
    ["zoom-all", "0", () => show(beginning, run.end)],
    ["previous-fault", "p", () => goToFault(-1)], ["next-fault", "n", () => goToFault(1)],
  ];
  const keys = new Map([["ArrowLeft", () => pan(-0.25)], ["ArrowRight", () => pan(0.25)]]);
  for (const [id, letters, action] of actions) {
    $(id).onclick = action;
    for (const letter of letters) keys.set(letter, action);
  }
  onkeydown = (event) => {
    if (event.target !== $("search") && !event.ctrlKey && !event.metaKey) keys.get(event.key)?.();
  };
  onresize = redraw;
}

// The page opens on the failure if there was one. Otherwise it opens on the first crash or leave of
// the fault phase, or on the first fault. It zooms in until each arrow can be told from the next.
function showInitialView() {
  const first = faults[0]?.at ?? beginning, last = faults.at(-1)?.at ?? run.end;
  const exit = marks.find(({ kind, at }) => (kind === "crash" || kind === "leave") && first <= at && at <= last);
  view.cursor = run.failure ? run.end : Math.max(exit?.at ?? first, beginning);
  for (let span = MAX_INITIAL_SPAN; span >= MIN_SPAN; span *= 0.9) {
    show(view.cursor - span / 8, span);
    // A message that a partition holds up can span the whole view, however far it is zoomed in.
    const ending = messagesBetween(view.from, view.until).filter(({ at, took }) => at >= view.from || at + took <= view.until);
    if (ending.length <= MAX_INITIAL_MESSAGES) break;
  }
}

document.title = $("title").textContent = run.title;
$("result").textContent = run.failure ?? "every promise held";
$("result").className = run.failure ? "failed" : "";
$("command").textContent = run.command;
setUpFilters();
setUpPointer();
setUpButtons();
setUpRing(redraw);
applyFilters();
showInitialView();
