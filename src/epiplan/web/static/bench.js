// The screen of one scenario: when something changes, asks the question of the open tab again.

import * as api from "./api.js";
import { byId } from "./dom.js";
import { offerDownloads } from "./downloads.js";
import { draft, drafts, isWriting, open, save, source } from "./draft.js";
import { showDrawing } from "./drawing.js";
import { showOptions } from "./options.js";
import { comparePins, offerPin, pinCount, showPins } from "./pins.js";
import { clearResult, showResult } from "./results.js";
import { clearSettings, showSettings } from "./settings.js";
import { openSidebar, refreshSidebar } from "./sidebar.js";
import { showFailure, showOutcome, showProgress, showState } from "./status.js";
import { showTabs } from "./tabs.js";

const PAUSE_MS = 300;
const VIEWS = { control: "Closed loop", plan: "Best plan", fit: "Fit to data", simulate: "Simulate", draw: "Draw your own" };

let form = null;
let work = new AbortController();
let pause;
// Verified answers for the text as it stands, by request: going back to a tab does not solve again.
let answers = new Map();
let lastPlan = null;
let previewing = false;
let previewWanted = false;

export function openBench(fetched) {
  open(fetched);
  [form, lastPlan, answers] = [null, null, new Map()];
  showTitle(draft.name.replace(/^epiplan:/, ""));
  clearSettings();
  openSidebar();
  chooseView(draft.view);
}

export function closeBench() {
  stopAll();
  clearResult();
}

function showTitle(title) {
  byId("title").textContent = byId("title").title = title;
  document.title = `${title} · epiplan`;
}

function stopWork() {
  clearTimeout(pause);
  work.abort();
  work = new AbortController();
  offer(null);
}

function stopAll() {
  previewWanted = false;
  stopWork();
}

// Only what is on the screen, and verified for the text as it stands, can be pinned or downloaded.
function offer(answer) {
  offerDownloads(answer?.id);
  offerPin(answer?.request && answer, form, showViews);
}

function showViews() {
  const labels = Object.fromEntries((form?.verbs ?? []).map((verb) => [verb, VIEWS[verb]]));
  showTabs(byId("views"), { ...labels, pins: `Pinned (${pinCount()})` }, draft.view, chooseView);
}

function chooseView(view) {
  draft.view = view;
  save();
  stopAll();
  clearResult();
  showView();
  run();
}

function showView() {
  showViews();
  showOptions(draft.view, form);
  showDrawing(draft.view === "draw" && form);
  showPins(draft.view === "pins", () => chooseView("pins"));
}

function hear({ progress, form: told, verb }) {
  if (progress) showProgress(progress);
  if (!told) return;
  form = told;
  if (draft.view !== "pins" && !form.verbs.includes(draft.view)) draft.view = verb;
  showTitle(form.title);
  showSettings(form);
  showFailure(null);
  showView();
}

async function answerTo(verb, signal) {
  const options = verb === "draw" ? { periods: structuredClone(draft.periods) } : (draft.options[verb] ?? {});
  const request = { ...source(), verb, options };
  const known = answers.get(JSON.stringify(request));
  if (known) return known;
  const answer = await api.ask("run", request, signal, (event) => {
    request.verb = event.verb ?? request.verb;
    hear(event);
  });
  answers.set(JSON.stringify(request), Object.assign(answer, { request }));
  return answer;
}

async function run() {
  stopWork();
  const { signal } = work;
  showState("working");
  try {
    if (draft.view === "pins") return await runPins(signal);
    const answer = await answerTo(draft.view, signal);
    if (draft.view === "plan") lastPlan = answer.id;
    previewWanted = false;
    present(answer);
    if (draft.view === "draw") await setBesideBest(answer, signal);
  } catch (error) {
    if (!signal.aborted) fail(error);
  }
}

function present(answer) {
  showFailure(null);
  showResult(answer.view);
  showOutcome(answer.view);
  offer(answer);
}

async function runPins(signal) {
  await answerTo("form", signal);
  const answer = await comparePins(signal, ({ progress }) => progress && showProgress(progress));
  if (answer) present(answer);
  else showState("idle");
}

async function setBesideBest(own, signal) {
  if (!form.verbs.includes("plan")) return;
  showProgress("finding the best plan, to compare");
  const best = await answerTo("plan", signal);
  showDrawing(form, best.view.controls);
  const runs = [{ label: "Best plan", id: best.id }, { label: "Your plan", id: own.id }];
  const { view } = await api.ask("compare", { runs }, signal);
  const overlaid = view.panels.filter((panel) => panel.usermeta.kind === "limit");
  const rest = own.view.panels.filter((panel) => !overlaid.length || !["limit", "control"].includes(panel.usermeta.kind));
  showResult({ ...own.view, table: view.table, panels: form.uncertain ? own.view.panels : [...overlaid, ...rest], figures: [] });
  showOutcome(own.view);
}

function fail(failure) {
  stopAll();
  if (failure.gone) answers.clear();
  showState("error");
  showFailure(failure, !form);
}

// One preview at a time, and then one for the latest text: a drag must not queue up work.
async function preview() {
  previewWanted = draft.view === "plan" && lastPlan !== null;
  if (previewing) return;
  previewing = true;
  while (previewWanted) {
    const asked = source();
    const answer = await api.ask("preview", { ...asked, previous: lastPlan }).catch(() => null);
    if (answer?.view && previewWanted) {
      showResult(answer.view);
      showState("preview");
    }
    if (asked.text === draft.text) previewWanted = false;
  }
  previewing = false;
}

drafts.addEventListener("writing", () => {
  stopWork();
  showState("working");
});

drafts.addEventListener("change", ({ detail }) => {
  const current = JSON.stringify(source()).slice(0, -1);
  answers = new Map([...answers].filter(([request]) => request.startsWith(current)));
  refreshSidebar();
  stopWork();
  showState("working");
  preview();
  if (detail.settled) run();
  else if (!isWriting()) pause = setTimeout(run, PAUSE_MS);
});

drafts.addEventListener("failure", ({ detail }) => {
  fail(detail);
  if (form) showSettings(form, true);
});

byId("cancel").onclick = () => {
  stopAll();
  showState("cancelled");
  byId("again").focus();
};

byId("again").onclick = () => {
  answers.clear();
  run();
  byId("cancel").focus();
};
