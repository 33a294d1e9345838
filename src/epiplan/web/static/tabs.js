// A row of tabs that is one stop for the Tab key, and that the arrow keys move along.

import { button, fill } from "./dom.js";

export function showTabs(list, labels, chosen, choose) {
  const keys = Object.keys(labels);
  if (list.dataset.keys !== keys.join()) {
    const focused = list.contains(document.activeElement);
    list.dataset.keys = keys.join();
    fill(
      list,
      keys.map((key) => button("", null, { role: "tab", "data-key": key })),
    );
    if (focused) list.children[keys.indexOf(chosen)]?.focus();
  }
  keys.forEach((key, at) => {
    const tab = list.children[at];
    Object.assign(tab, { textContent: labels[key], tabIndex: key === chosen ? 0 : -1, onclick: () => choose(key) });
    tab.setAttribute("aria-selected", key === chosen);
  });
  list.onkeydown = (event) => {
    const at = keys.indexOf(event.target.dataset.key);
    const next = { ArrowRight: at + 1, ArrowLeft: at - 1, Home: 0, End: -1 }[event.key];
    if (next === undefined) return;
    event.preventDefault();
    const tab = [...list.children].at(next % keys.length);
    tab.focus();
    tab.click();
  };
}
