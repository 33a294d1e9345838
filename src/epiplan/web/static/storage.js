// What survives a reload: each scenario's edits, and the pins. They are kept apart for each served folder.

import { notify } from "./dom.js";

let prefix = "";
let warned = false;
// Stands in where the browser has no storage, or no room in it.
const unsaved = new Map();

export function useFolder(folder) {
  prefix = `epiplan|${folder}|`;
}

export const onKeptElsewhere = (listener) =>
  addEventListener("storage", ({ key }) => key?.startsWith(prefix) && listener(key.slice(prefix.length)));

export function recall(key) {
  try {
    return JSON.parse(unsaved.get(key) ?? localStorage.getItem(prefix + key));
  } catch {
    return null;
  }
}

export function keep(key, value) {
  try {
    if (value === null) localStorage.removeItem(prefix + key);
    else localStorage.setItem(prefix + key, JSON.stringify(value));
    unsaved.delete(key);
  } catch {
    unsaved.set(key, JSON.stringify(value));
    if (!warned) notify("This browser cannot keep your edits over a reload. Download the scenario to keep them.");
    warned = true;
  }
}
