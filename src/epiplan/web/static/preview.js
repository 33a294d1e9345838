// While a new plan is on its way, shows the previous one under the new values, marked as unverified.

import * as api from "./api.js";
import { source } from "./draft.js";
import { showResult } from "./results.js";
import { showState } from "./status.js";

let running = null;

// One at a time, and then one for the latest text: a drag must neither queue up work nor keep cancelling it.
export async function preview(previous) {
  if (running) return;
  const { signal } = (running = new AbortController());
  for (let asked; asked?.text !== source().text;) {
    asked = source();
    const answer = await api.ask("preview", { ...asked, previous }, signal).catch(() => null);
    if (signal.aborted) return;
    if (!answer?.view) continue;
    showResult(answer.view);
    showState("preview");
  }
  running = null;
}

export function endPreviews() {
  running?.abort();
  running = null;
}
