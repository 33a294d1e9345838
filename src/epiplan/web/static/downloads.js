// The Download menu. Files are made from the very result on the screen, never from a new run.

import * as api from "./api.js";
import { byId, notifyOf, saveAs } from "./dom.js";
import { draft, stemOf } from "./draft.js";

const menu = byId("downloads");
const choices = [...menu.querySelectorAll("button")];
let shown = {};

export function offerDownloads(id, kind) {
  shown = { id, kind };
  for (const choice of choices) choice.disabled = !id && choice.dataset.extension !== "toml";
}

async function save(extension) {
  const stem = stemOf(draft.name);
  const name = extension === "toml" ? stem : `${stem}-${shown.kind}`;
  const content = extension === "toml" ? new Blob([draft.text]) : await api.download(shown.id, extension);
  saveAs(content, `${name}.${extension}`);
}

function close() {
  if (menu.contains(document.activeElement)) menu.firstElementChild.focus();
  menu.open = false;
}

for (const choice of choices) {
  choice.onclick = async () => {
    close();
    menu.classList.add("busy");
    await save(choice.dataset.extension).catch(notifyOf);
    menu.classList.remove("busy");
  };
}
menu.onkeydown = (event) => event.key === "Escape" && close();
addEventListener("pointerdown", (event) => menu.contains(event.target) || (menu.open = false));
