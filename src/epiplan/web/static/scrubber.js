// Plays or scrubs through time: marks a moment in every chart, and reads out the values then.

import { markMoment } from "./charts.js";
import { byId, fill, make, shortNumber } from "./dom.js";

const PLAY_MS = 10_000;

const slider = byId("moment");
let moments = null;
let chosen = null;
let playing = null;

export function showScrubber(latest) {
  moments = latest;
  byId("scrubber").hidden = !moments;
  stop();
  if (!moments) chosen = null;
  else {
    slider.max = moments.t.length - 1;
    slider.value = chosen === null ? 0 : moments.t.findLastIndex((t) => t <= chosen);
    if (chosen !== null) chosen = moments.t[slider.valueAsNumber];
    read();
  }
  markMoment(chosen);
}

function read() {
  const at = slider.valueAsNumber;
  byId("when").textContent = moments.when[at];
  slider.setAttribute("aria-valuetext", moments.when[at]);
  fill(
    byId("readings"),
    moments.readings.map(([name, values]) =>
      make("div", {}, make("dt", {}, name), make("dd", {}, shortNumber(values[at]))),
    ),
  );
}

function choose() {
  chosen = moments.t[slider.valueAsNumber];
  read();
  markMoment(chosen);
}

function stop() {
  clearInterval(playing);
  playing = null;
  byId("play").textContent = "Play";
}

function play() {
  const last = Number(slider.max);
  const [from, began] = [slider.valueAsNumber < last ? slider.valueAsNumber : 0, Date.now()];
  byId("play").textContent = "Pause";
  playing = setInterval(() => {
    slider.value = from + (last * (Date.now() - began)) / PLAY_MS;
    choose();
    if (slider.valueAsNumber === last) stop();
  }, 80);
}

slider.oninput = () => {
  stop();
  choose();
};
byId("play").onclick = () => (playing === null ? play() : stop());
