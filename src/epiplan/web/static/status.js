// Says whether what is on the screen can be trusted, what is being worked on, and what went wrong.

import { button, byId, fill, make, sentence } from "./dom.js";
import { markLine } from "./editor.js";
import { showLine } from "./sidebar.js";

const LABELS = {
  idle: "",
  working: "Working",
  preview: "Unverified preview",
  verified: "✓ Checked against this model",
  fitted: "✓ Fitted",
  compared: "✓ Compared",
  breached: "✗ Breaks a limit",
  infeasible: "✗ No plan holds",
  cancelled: "Cancelled",
  error: "Error",
};
const OPENINGS = { input: "This needs mending", solver: "The run failed", connection: "No connection" };

let began = 0;
let ticker = null;
let doing = "";

export function showState(wanted) {
  const state = wanted === "working" && byId("result").dataset.status === "preview" ? "preview" : wanted;
  const busy = state === "working" || state === "preview";
  byId("bench").dataset.state = state;
  byId("state").textContent = LABELS[state];
  byId("answer").setAttribute("aria-busy", busy);
  byId("again").hidden = state !== "cancelled" && state !== "error";
  if (wanted !== "preview") stopClock();
  if (busy) showProgress("");
}

export function showOutcome({ status, command }) {
  showState(command === "fit" ? "fitted" : status === "ok" ? "verified" : status in LABELS ? status : "error");
}

export function showProgress(message) {
  doing = message || doing;
  if (ticker === null) [began, ticker] = [Date.now(), setInterval(tick, 500)];
  byId("cancel").hidden = false;
  tick();
}

function tick() {
  const seconds = Math.floor((Date.now() - began) / 1000);
  byId("progress").textContent = [sentence(doing), seconds > 0 && `${seconds} s`].filter(Boolean).join(" · ");
}

function stopClock() {
  clearInterval(ticker);
  [ticker, doing] = [null, ""];
  byId("progress").textContent = "";
  byId("cancel").hidden = true;
}

// `reveal` opens the text at the mistake, for when there are no fields to mend it with.
export function showFailure(failure, reveal = false) {
  byId("problem").hidden = !failure;
  markLine(failure);
  if (!failure) return;
  const { kind, where, message, hint, line } = failure;
  const [opening, ...quoted] = message.split("\n");
  const place = [line && `line ${line}`, where].filter(Boolean).join(", ");
  fill(
    byId("problem"),
    make("strong", {}, OPENINGS[kind] ?? OPENINGS.solver, place && ` (${place})`),
    make("p", {}, sentence(opening)),
    quoted.length > 0 && make("pre", {}, quoted.join("\n")),
    hint && make("p", {}, hint),
    line && button(`Go to line ${line}`, () => showLine(line, true)),
  );
  if (reveal && kind === "input") showLine(line ?? 1, false);
}
