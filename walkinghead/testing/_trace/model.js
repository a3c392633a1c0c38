// The run, what the reader has chosen to see of it, and the words for each event.

const $ = (id) => document.getElementById(id);
const run = JSON.parse($("data").textContent);

const COLOURS = {
  message: "#3f6fb5", heartbeat: "#8793a3", lost: "#d12f2f", partition: "#c76a00", fault: "#c76a00",
  crash: "#1c2430", leave: "#00808f", start: "#1c2430", pause: "#8793a3", resume: "#8793a3", view: "#8a3fc4",
  delivery: "#1a8a45", note: "#566273",
};
const HEARTBEATS = new Set(["Heartbeat", "Announce", "Advertisements", "Digest", "NotModified"]);

const messages = run.messages.map(([at, took, from, to, kind, details]) => ({
  at, took, from, to, kind: run.texts[kind], text: run.texts[details],
  layer: took < 0 ? "lost" : HEARTBEATS.has(run.texts[kind]) ? "heartbeat" : "message",
}));
const marks = run.marks.map(([at, from, kind, text]) => ({
  at, from, to: from, kind, text: run.texts[text], layer: kind,
}));
const maxTransit = messages.reduce((max, each) => Math.max(max, each.took), 0);
const beginning = run.omitted && messages.length ? messages[0].at : 0;

const view = {
  from: beginning, until: run.end, cursor: beginning, search: "",
  hiddenLayers: new Set(["heartbeat", "note"]), hiddenKinds: new Set(), hiddenLifelines: new Set(),
};
const shown = { messages: [], marks: [], lifelines: [] };

function applyFilters() {
  const needle = view.search.toLowerCase();
  const passes = (each) =>
    !view.hiddenLayers.has(each.layer) &&
    !view.hiddenLifelines.has(each.from) && !view.hiddenLifelines.has(each.to) &&
    (!needle || each.layer === "fault" || `${each.kind} ${each.text}`.toLowerCase().includes(needle));
  const isLostHeartbeat = (each) => view.hiddenLayers.has("heartbeat") && HEARTBEATS.has(each.kind);
  shown.messages = messages.filter((f) => passes(f) && !view.hiddenKinds.has(f.kind) && !isLostHeartbeat(f));
  shown.marks = marks.filter(passes);
  shown.lifelines = run.lifelines.map((_, lifeline) => lifeline).filter((lifeline) => !view.hiddenLifelines.has(lifeline));
}

// The index of the first item that is not before `time`.
function lowerBound(items, time, timeOf = (each) => each.at) {
  let low = 0, high = items.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (timeOf(items[middle]) < time) low = middle + 1; else high = middle;
  }
  return low;
}

// The shown messages that are in flight at some time between `from` and `until`.
function messagesBetween(from, until) {
  return shown.messages
    .slice(lowerBound(shown.messages, from - maxTransit), lowerBound(shown.messages, until + 1))
    .filter((each) => each.at + Math.max(each.took, 0) >= from);
}

// When each lifeline's node was not running, as [lifeline, from, until, kind]. The kind is that of
// the mark which began the span, or "start" for the time before the node first started.
const downtimes = [];
for (const lifeline of run.omitted ? [] : run.lifelines.keys()) {
  const first = marks.find((mark) => mark.from === lifeline && mark.kind === "start");
  if (first) downtimes.push([lifeline, 0, first.at, "start"]);
}
for (const [begins, ends] of [["crash", ["start"]], ["leave", ["start"]], ["pause", ["resume", "crash", "leave"]]]) {
  const open = new Map();
  for (const mark of marks) {
    if (mark.kind === begins && !open.has(mark.from)) {
      open.set(mark.from, downtimes[downtimes.push([mark.from, mark.at, run.end, begins]) - 1]);
    } else if (ends.includes(mark.kind) && open.has(mark.from)) {
      open.get(mark.from)[2] = mark.at;
      open.delete(mark.from);
    }
  }
}

const partitions = run.cuts
  .map(([at, pairs], index) => ({ at, until: run.cuts[index + 1]?.[0] ?? run.end, pairs }))
  .filter((each) => each.pairs.length);

function describeCuts(pairs) {
  const has = new Set(pairs.map(String));
  const targets = new Map();
  for (const [from, to] of pairs) {
    const isMutual = has.has(`${to},${from}`);
    if (isMutual && from > to) continue;
    const key = `${from} ${isMutual ? "↮" : "↛"}`;
    targets.set(key, [...(targets.get(key) ?? []), to]);
  }
  return [...targets].map(([key, names]) => `${key} ${names.join(" ")}`).join(",  ");
}

const seconds = (time, digits = 3) => `${(time / 1e6).toFixed(digits)} s`;

function describeEvent(event) {
  const who = run.lifelines[event.from];
  if (event.took === undefined) return `${who ?? ""} ${event.kind} ${event.text}`.trim();
  const outcome = event.took < 0 ? "never arrived" : `${(event.took / 1000).toFixed(1)} ms`;
  return `${who} → ${run.lifelines[event.to]} ${event.kind} ${event.text} (${outcome})`;
}
