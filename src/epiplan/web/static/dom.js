// Small helpers for the page. Strings given to `make` become text, never markup.

export const byId = (id) => document.getElementById(id);

export function make(tag, properties = {}, ...children) {
  const element = document.createElement(tag);
  for (const [key, value] of Object.entries(properties)) {
    if (key.includes("-")) element.setAttribute(key, value);
    else element[key] = value;
  }
  element.append(...present(children));
  return element;
}

export const fill = (element, ...children) => element.replaceChildren(...present(children));

export const button = (label, onclick, properties = {}) =>
  make("button", { type: "button", onclick, ...properties }, label);

const present = (children) => children.flat(Infinity).filter(Boolean);

let noticeTimer;

export function notify(text) {
  Object.assign(byId("notice"), { textContent: text, hidden: false });
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => (byId("notice").hidden = true), 3000 + 50 * text.length);
}

export const sentence = (text) => text.replace(/^(?!epiplan)[a-z](?=[a-z]* )/, (letter) => letter.toUpperCase());

export const notifyOf = (failure) => notify(`${sentence(failure.message)}. ${failure.hint ?? ""}`);

export const shortNumber = (value) =>
  value === null
    ? "–"
    : Math.abs(value) >= 1000
      ? Math.round(value).toLocaleString("en")
      : String(Number(value.toPrecision(3)));
