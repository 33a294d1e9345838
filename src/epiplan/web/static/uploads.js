// The user's own files, chosen or dropped. On the gallery they open a scenario; beside one, they are its data.

import * as api from "./api.js";
import { button, byId, fill, make, notify, notifyOf } from "./dom.js";
import { addUploaded, changed, draft } from "./draft.js";
import { addressOf } from "./gallery.js";

const isScenario = (name) => /\.toml$/i.test(name);

export function acceptUploads({ folder, mostBytes }) {
  const take = (files) => takeFiles(files, mostBytes).catch(notifyOf);
  const chooser = byId("chooser");
  byId("folder").textContent = folder;
  byId("open").onclick = byId("add-files").onclick = () => chooser.click();
  chooser.onchange = async () => {
    await take([...chooser.files]);
    chooser.value = "";
  };
  const hasFiles = (event) => event.dataTransfer.types.includes("Files");
  addEventListener("dragover", (event) => hasFiles(event) && event.preventDefault());
  addEventListener("drop", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    take([...event.dataTransfer.files]);
  });
}

async function takeFiles(files, mostBytes) {
  const opening = byId("bench").hidden;
  const large = files.find((file) => file.size > mostBytes);
  if (large)
    return notify(
      `${large.name} is larger than ${mostBytes / 1e6} MB. Put it in the served folder, or keep only the rows you need.`,
    );
  if (opening && !files.some((file) => isScenario(file.name)))
    return notify("Choose a scenario (.toml), together with its data files.");
  const sent = await Promise.all(
    files.map(async (file) => ({ name: file.name, ...(await api.upload(file, isScenario(file.name))) })),
  );
  const digests = (kept) => Object.fromEntries(kept.map(({ name, digest }) => [name, digest]));
  if (opening) {
    const main = mainScenario(sent.filter(({ name }) => isScenario(name)));
    const name = `upload:${main.name}`;
    addUploaded(name, main.text, digests(sent.filter((each) => each !== main)));
    location.hash = addressOf(name);
  } else {
    Object.assign(draft.uploads, digests(sent));
    notify(`Added ${sent.map(({ name }) => name).join(", ")} to this scenario's files.`);
    changed();
  }
}

// The one that is no other's base or world. A world is often based on the scenario that names it.
function mainScenario(scenarios) {
  const namedAs = (key, name) =>
    scenarios.some(({ text }) =>
      [...text.matchAll(/\b(base|world)\s*=\s*["'](?:[^"']*[\\/])?([^"']*)/g)].some(
        (match) => match[1] === key && match[2] === name,
      ),
    );
  const candidates = scenarios.filter(({ name }) => !namedAs("world", name));
  const withWorld = candidates.find(({ text }) => /\bworld\s*=/.test(text));
  return candidates.find(({ name }) => !namedAs("base", name)) ?? withWorld ?? scenarios[0];
}

export function showUploads() {
  const remove = (name) => {
    delete draft.uploads[name];
    changed();
    byId("add-files").focus();
  };
  const row = (name) =>
    make(
      "li",
      {},
      make("code", {}, name),
      button("Remove", () => remove(name), { className: "quiet", "aria-label": `Remove ${name}` }),
    );
  fill(byId("uploads"), Object.keys(draft.uploads).map(row));
}
