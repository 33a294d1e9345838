// What a question takes besides the scenario.

import { byId, fill, make } from "./dom.js";
import { changed, draft } from "./draft.js";

let shownFor = "";

export function showOptions(view, form) {
  const wanted = JSON.stringify([draft.name, view, form?.time.unit]);
  if (wanted === shownFor) return;
  shownFor = wanted;
  const options = draft.options[view] ?? {};
  const set = (values) => {
    draft.options[view] = values;
    changed();
  };
  const explain = () =>
    make("input", {
      type: "checkbox",
      checked: options.explain,
      onchange: ({ target }) => set({ explain: target.checked }),
    });
  const holdout = () =>
    make("input", {
      type: "number",
      min: 0,
      step: "any",
      value: options.holdout ?? "",
      placeholder: "0",
      onchange: ({ target }) => set({ holdout: target.valueAsNumber || null }),
    });
  fill(
    byId("options"),
    form && view === "plan" && make("label", {}, explain(), "Also find the latest start and the cost of delay"),
    form &&
      view === "fit" &&
      make("label", {}, "Keep back the last", holdout(), `${form.time.unit}s, and score the forecast of them`),
    form &&
      view === "simulate" &&
      make("span", {}, "Nothing is planned here: measures follow a fully stated policy, else their given course."),
  );
}
