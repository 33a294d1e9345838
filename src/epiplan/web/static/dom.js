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

export const explain = ({ message, hint }) => `${sentence(message).replace(/[^.?]$/, "$&.")} ${hint ?? ""}`;

export const notifyOf = (failure) => notify(explain(failure));

// Resolves to the key of the choice, or to "" for Cancel.
export function choose(question, choices) {
  const dialog = byId("question");
  const buttons = Object.entries({ ...choices, "": "Cancel" }).map(([key, label]) =>
    button(label, () => dialog.close(key)),
  );
  fill(dialog, make("p", { id: "asked" }, question), make("div", { className: "row" }, buttons));
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = () => (fill(dialog), resolve(dialog.returnValue))));
}

export function saveAs(content, name) {
  if (!content) return;
  const link = make("a", { href: URL.createObjectURL(content), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

export const shortNumber = (value) =>
  value === null
    ? "–"
    : Math.abs(value) >= 1000
      ? Math.round(value).toLocaleString("en")
      : String(Number(value.toPrecision(3)));
