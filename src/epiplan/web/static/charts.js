// Draws the panels in order, each in place of the one before, so that nothing flickers. Newer panels cut in.

import { byId, make } from "./dom.js";

const place = byId("charts");
let wanted = null;
let drawing = false;
let moment = null;

// With `partial`, the figures that come after these stay, dimmed, so that the page keeps its length.
export async function showCharts(panels, partial) {
  wanted = { panels, partial };
  place.dataset.drawn = "false";
  if (drawing) return;
  drawing = true;
  for (let current; current !== wanted;) {
    current = wanted;
    [...place.children].forEach((figure) => figure.classList.add("outdated"));
    if (!current.partial) trim(current.panels.length);
    for (const [at, panel] of current.panels.entries()) {
      await new Promise((resolve) => setTimeout(resolve)); // lets input and newer answers through
      if (current !== wanted) break;
      await draw(place.children[at] ?? place.appendChild(make("figure")), panel);
    }
  }
  drawing = false;
  place.dataset.drawn = "true";
}

export function clearCharts() {
  trim(0);
  showCharts([], false);
}

function trim(count) {
  for (const figure of [...place.children].slice(count)) {
    figure.releasePanel?.();
    figure.remove();
  }
}

async function draw(figure, panel) {
  figure.classList.toggle("wide", panel.usermeta.wide);
  figure.timedView = null;
  try {
    const view = await window.drawPanel(figure, panel);
    if (panel.params?.some(({ name }) => name === "moment")) figure.timedView = view;
    if (moment !== null) figure.timedView?.signal("moment", moment).runAsync();
  } catch (error) {
    console.error(error);
    figure.replaceChildren(make("p", { className: "aside" }, panel.description));
  }
  figure.classList.remove("outdated");
}

export function markMoment(t) {
  if (t === moment) return;
  moment = t;
  for (const figure of place.children) figure.timedView?.signal("moment", t).runAsync();
}
