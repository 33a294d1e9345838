// The first screen: the user's scenarios, then the examples.

import * as api from "./api.js";
import { button, byId, fill, make } from "./dom.js";
import { forgetUploaded, isEdited, plainName, uploadedNames } from "./draft.js";

const SHELVES = [
  [
    "Plan the measures",
    "Any level at any time: the least that keeps within the limits.",
    (card) => card.verb === "plan",
  ],
  ["Plans that people can enact", "One order, a few stages, or a standing alert rule.", (card) => card.shaped],
  ["Start from data", "Fit the model to reports, then look ahead.", (card) => card.tags.includes("Data")],
  ["Steer by feedback", "Decide again and again, from what is reported.", (card) => card.verb === "control"],
  ["Replay given measures", "", (card) => card.verb === "simulate"],
];

export const addressOf = (name) => `#${new URLSearchParams({ open: name })}`;

function card({ name, title, notes, tags }) {
  const labels = [...tags, isEdited(name) && "Edited"].filter(Boolean);
  return make(
    "a",
    { className: "card", href: addressOf(name) },
    make("strong", {}, title),
    make("p", {}, notes),
    make(
      "div",
      {},
      make("code", {}, plainName(name)),
      labels.map((label) => make("span", { className: "tag" }, label)),
    ),
  );
}

function uploadedCard(name) {
  const forget = () => {
    forgetUploaded(name);
    showGallery();
  };
  const remove = button("Remove", forget, { className: "quiet", "aria-label": `Remove ${plainName(name)}` });
  return make(
    "div",
    { className: "removable" },
    card({ name, title: plainName(name), notes: "Uploaded, and kept in this browser.", tags: [] }),
    remove,
  );
}

const shelf = (title, note, cards) =>
  cards.length > 0 &&
  make("section", {}, make("h2", {}, title, make("small", {}, note)), make("div", { className: "cards" }, cards));

export async function showGallery() {
  document.title = "epiplan";
  const { own, examples } = await api.get("gallery");
  examples.sort((one, other) => one.tags.length - other.tags.length); // the plainest first
  const shelfOf = (example) =>
    Math.max(
      0,
      SHELVES.findLastIndex(([, , belongs]) => belongs(example)),
    );
  fill(
    byId("cards"),
    shelf("Your scenarios", "", [...uploadedNames().map(uploadedCard), ...own.map(card)]),
    SHELVES.map(([title, note], at) => shelf(title, note, examples.filter((each) => shelfOf(each) === at).map(card))),
  );
}
