// Results that are kept to be seen side by side. The server saves each in its folder, so its figures never change.

import * as api from "./api.js";
import { button, byId, fill, make, notify } from "./dom.js";
import { amend, draft, stemOf } from "./draft.js";
import { keep, recall } from "./storage.js";

const MOST_PINS = 6;
const KINDS = { draw: "drawn", simulate: "simulated", fit: "fit" };

const pins = () => recall("pins") ?? [];

export const pinCount = () => pins().length;

export function offerPin(answer, form, onPinned) {
  const pin = byId("pin");
  const known = () => pins().some(({ request }) => JSON.stringify(request) === JSON.stringify(answer.request));
  pin.disabled = !answer;
  pin.onclick = async () => {
    if (known()) return notify("This result is pinned already.");
    if (pinCount() >= MOST_PINS) return notify(`${MOST_PINS} results are pinned. Remove one first.`);
    const values = Object.fromEntries(
      form.sections
        .flatMap(({ fields }) => fields)
        .map(({ path, label, text, options }) => [path.join("."), [label, options?.[text] ?? text]]),
    );
    const label = labelFor(answer.request, values);
    keep("pins", [...pins(), { label, id: answer.id, request: answer.request, values }]);
    notify(`Pinned as “${label}”.`);
    onPinned();
    await api
      .post("pin", { id: answer.id })
      .catch((failure) => notify(`This pin will not outlast a restart: ${failure.message}`));
  };
}

// Named for how it differs from the scenario's first pin.
function labelFor(request, values) {
  const first = pins().find((pin) => pin.request.name === request.name);
  const changes = Object.entries(values).filter(
    ([key, [, text]]) => first?.values[key] && first.values[key][1] !== text,
  );
  const words = changes.slice(0, 2).map(([, [name, text]]) => `${name} ${text}`);
  const named = [words.length ? words : stemOf(request.name), KINDS[request.verb] ?? []];
  const label = named.flat().join(", ").slice(0, 40);
  return pins().some((pin) => pin.label === label) ? `${label} (${pinCount() + 1})` : label;
}

function restore({ text, uploads, verb, options }) {
  if (verb !== "draw") draft.options[verb] = options;
  amend({ text, uploads: { ...uploads }, periods: structuredClone(options.periods ?? draft.periods) });
}

export function showPins(visible, onChange) {
  const place = byId("pins");
  const wanted = JSON.stringify([draft.name, pins().map(({ request, label }) => [request, label])]);
  place.hidden = !visible;
  if (!visible || place.shownFor === wanted) return;
  place.shownFor = wanted;
  const update = ({ id }, ...replacement) => {
    keep(
      "pins",
      pins().flatMap((pin) => (pin.id === id ? replacement : [pin])),
    );
    if (!replacement.length) api.post("pin", { id, remove: true }).catch(() => {});
    onChange();
  };
  const row = (pin, at) =>
    make(
      "li",
      {},
      make("input", {
        type: "text",
        value: pin.label,
        maxLength: 40,
        "aria-label": `Name of pin ${at + 1}`,
        onchange: ({ target }) => update(pin, { ...pin, label: target.value.trim() || pin.label }),
      }),
      pin.request.name === draft.name && button("Use its settings", () => restore(pin.request), { className: "quiet" }),
      button("Remove", () => update(pin), { className: "quiet", "aria-label": `Remove ${pin.label}` }),
    );
  const advice =
    "Press Pin to keep a result. Change something, or open another scenario, and pin again to see them side by side.";
  fill(place, make("ul", {}, pins().map(row)), pinCount() < 2 && make("p", { className: "aside" }, advice));
}

export async function comparePins(signal, hear) {
  if (!pinCount()) return null;
  const compare = (some) => api.ask("compare", { runs: some.map(({ label, id }) => ({ label, id })) }, signal, hear);
  try {
    return await compare(pins());
  } catch (failure) {
    if (!failure.gone) throw failure;
  }
  const held = [];
  for (const pin of pins()) {
    if (await compare([pin]).catch(() => signal.throwIfAborted())) held.push(pin);
    else notify(`The result pinned as “${pin.label}” was not saved. Use its settings, and pin it again.`);
  }
  return held.length ? compare(held) : null;
}
