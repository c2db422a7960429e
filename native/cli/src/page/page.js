"use strict";

const $ = (id) => document.getElementById(id);
const { summary, processes, checkpoints, messages, events } = JSON.parse($("timeline").textContent);
const diagram = JSON.parse($("diagram").textContent);
const MAX_CARDS = 50;
const MAX_PENDING = 20;

// How many events have happened. Causes come first, so every such prefix is causally consistent,
// provided that it does not end inside a rollback.
let done = events.length;
let selected = null;
let highlighted = new Set();

const isInsideRollback = (count) => count < events.length && events[count].part_of !== null;
const current = () => (done === 0 ? null : events[done - 1].part_of ?? done - 1);
const plural = (count, one, many) => `${count} ${count === 1 ? one : many}`;

// The text of a history only ever enters the page as a text node, or in a piece that is escaped.
function add(parent, tag, className, text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { className, textContent: text }));
}

// What a rollback has undone, or else the event and all that depends on it.
function consequences(origin) {
  if (events[origin].kind === "rollback") {
    return new Set([...events.keys()].filter((at) => events[at].undone_by === origin));
  }
  const found = new Set([origin]);
  for (let at = origin + 1; at < events.length; at++) {
    const isStep = !["rollback", "settle", "release"].includes(events[at].kind);
    if (isStep && events[at].causes.some((cause) => found.has(cause))) found.add(at);
  }
  return found;
}

function world() {
  const now = processes.map((process) => ({ state: process.state, active: [], pending: new Set(), last: -1 }));
  const statuses = [];
  for (let at = 0; at < done; at++) {
    const event = events[at];
    const process = now[event.process];
    process.last = at;
    process.state = event.state ?? process.state;
    if (event.kind !== "release") process.active = event.active;
    for (const message of event.adds) now[messages[message].to].pending.add(message);
    for (const message of event.removes) now[messages[message].to].pending.delete(message);
    for (const [checkpoint, status] of event.statuses) statuses[checkpoint] = status;
  }
  for (const process of now) {
    process.active = process.active.filter((checkpoint) => ["open", "delayed"].includes(statuses[checkpoint]));
  }
  return now;
}

function showEvent() {
  const panel = $("event");
  const at = current();
  panel.replaceChildren();
  if (at === null) return add(panel, "h2", "", "Before the first event");
  const event = events[at];
  add(panel, "h2", "", `${at + 1}. ${processes[event.process].name}`);
  add(panel, "p", "term", event.text);
  if (event.kind === "send" || event.kind === "receive") {
    const { text } = messages[event.adds[0] ?? event.removes[0]];
    if (!event.text.includes(text)) add(panel, "p", "term", text);
  }
  if (event.site !== null) add(panel, "p", "quiet", event.site);
  if (event.undone_by !== null) {
    const verb = event.kind === "irreversible" ? "Left behind" : "Undone";
    add(panel, "p", "fate", `${verb} by event ${event.undone_by + 1}, ${events[event.undone_by].text}`);
  }
  if (selected !== null) {
    const touched = new Set([...highlighted].map((other) => events[other].process));
    const what = `${plural(highlighted.size, "event", "events")} in ${plural(touched.size, "process", "processes")}`;
    const verb = events[selected].kind === "rollback" ? `Event ${selected + 1} undid` : `Undoing event ${selected + 1} undoes`;
    add(panel, "p", "reach", `${verb} ${what}.`);
  }
}

function showProcesses() {
  const panel = $("processes");
  const now = world();
  const recent = [...now.keys()].sort((a, b) => now[b].last - now[a].last).slice(0, MAX_CARDS);
  panel.replaceChildren();
  for (const index of recent.sort((a, b) => a - b)) {
    const { state, active, pending } = now[index];
    const card = add(panel, "div", index === events[current()]?.process ? "card current" : "card");
    add(card, "h2", "", processes[index].name);
    const names = active.map((checkpoint) => checkpoints[checkpoint].name);
    add(card, "p", "term active", names.length > 0 ? `active {${names.join(",")}}` : "stable");
    if (state !== null) add(card, "p", "term state", `state ${state}`);
    for (const message of [...pending].slice(0, MAX_PENDING)) {
      add(card, "p", "term pending", `${messages[message].held ? "held" : "pending"}: ${messages[message].text}`);
    }
    if (pending.size > MAX_PENDING) add(card, "p", "quiet", `and ${pending.size - MAX_PENDING} more`);
  }
  if (now.length > MAX_CARDS) add(panel, "p", "quiet", `and ${now.length - MAX_CARDS} that have not acted lately`);
}

// Only what is in view is in the document, which keeps a step's cost independent of the history's length.
function draw() {
  const { scrollLeft: left, scrollTop: top, clientWidth, clientHeight } = $("view");
  const inView = ({ bounds }) =>
    bounds[2] >= left && bounds[0] <= left + clientWidth && bounds[3] >= top - 200 && bounds[1] <= top + clientHeight + 200;
  const dress = ({ event, svg }) => {
    if (event === null) return svg;
    const [x, y] = diagram.points[event];
    const hit = highlighted.has(event);
    const glow = hit ? `<circle class="glow" cx="${x}" cy="${y}" r="10"/>` : "";
    return `<g class="${hit ? "hit" : ""} ${event >= done ? "future" : ""}">${glow}${svg}</g>`;
  };
  let cursor = "";
  if (done > 0) {
    const [, first] = diagram.points[current()];
    const last = diagram.points.slice(current(), done).reduce((lowest, [, y]) => Math.max(lowest, y), first);
    cursor = `<rect class="cursor" y="${first - 16}" width="100%" height="${last - first + (last > first ? 52 : 28)}"/>`;
  }
  $("headings").innerHTML = diagram.headings.filter(inView).map(dress).join("");
  $("canvas").innerHTML = cursor + diagram.pieces.filter(inView).map(dress).join("");
}

function reveal([x, y]) {
  const view = $("view");
  if (y < view.scrollTop + 40 || y > view.scrollTop + view.clientHeight - 100) view.scrollTop = y - view.clientHeight / 2;
  if (x < view.scrollLeft + 40 || x > view.scrollLeft + view.clientWidth - 100) view.scrollLeft = x - view.clientWidth / 2;
}

function go(count, direction = 1) {
  done = Math.max(0, Math.min(events.length, count));
  while (isInsideRollback(done)) done += direction;
  reveal(diagram.points[current()] ?? [0, 0]);
  $("slider").value = done;
  $("position").textContent = `${done} of ${events.length}`;
  showEvent();
  showProcesses();
  draw();
}

function select(at) {
  selected = at === null || at === selected ? null : at;
  highlighted = selected === null ? new Set() : consequences(selected);
  go(at === null ? done : at + 1);
}

// Goes to the nearest event in that direction that fits, if there is one.
function seek(direction, fits) {
  let at = direction > 0 ? done : (current() ?? 0) - 1;
  while (events[at] && !fits(events[at])) at += direction;
  if (events[at]) go(at + 1);
}

function step(direction, inProcess) {
  const process = events[current()]?.process;
  if (inProcess && process !== undefined) seek(direction, (event) => event.process === process);
  else go(done + direction, direction);
}

const keys = {
  ArrowRight: (shift) => step(1, shift),
  ArrowDown: (shift) => step(1, shift),
  ArrowLeft: (shift) => step(-1, shift),
  ArrowUp: (shift) => step(-1, shift),
  PageDown: () => go(done + 25),
  PageUp: () => go(done - 25, -1),
  Home: () => go(0),
  End: () => go(events.length),
  r: () => seek(1, (event) => event.kind === "rollback"),
  R: (shift) => seek(shift ? -1 : 1, (event) => event.kind === "rollback"),
  Enter: () => select(current()),
  Escape: () => select(null),
};

document.addEventListener("keydown", (press) => {
  const pressesButton = press.key === "Enter" && press.target.matches?.("button:focus-visible");
  if (!Object.hasOwn(keys, press.key) || press.ctrlKey || press.metaKey || press.altKey || pressesButton) return;
  press.preventDefault();
  keys[press.key](press.shiftKey);
});
$("canvas").addEventListener("click", (click) => {
  const at = click.target.closest("[data-event]")?.dataset.event;
  select(at === undefined ? null : events[at].part_of ?? Number(at));
});
$("back").addEventListener("click", () => step(-1));
$("forward").addEventListener("click", () => step(1));
$("slider").addEventListener("input", () => go(Number($("slider").value)));
$("view").addEventListener("scroll", draw);
window.addEventListener("resize", draw);

for (const line of summary) add($("summary"), "div", "", line);
$("slider").max = events.length;
$("sheet").style.width = `max(100%, ${diagram.width}px)`;
$("headings").style.width = $("canvas").style.width = "100%";
$("canvas").setAttribute("height", diagram.height);
go(done);
