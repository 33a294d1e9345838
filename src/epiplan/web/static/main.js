// Starts the page, and shows the gallery or the scenario that the address names.

import * as api from "./api.js";
import { closeBench, openBench } from "./bench.js";
import { byId, notifyOf } from "./dom.js";
import { fetchDraft } from "./draft.js";
import { addressOf, showGallery } from "./gallery.js";
import { useFolder } from "./storage.js";
import { acceptUploads } from "./uploads.js";

function showScreen(isBench) {
  for (const id of ["bench", "title", "actions"]) byId(id).hidden = !isBench;
  byId("gallery").hidden = isBench;
  scrollTo(0, 0);
}

async function follow() {
  const address = location.hash;
  const name = new URLSearchParams(address.slice(1)).get("open");
  closeBench();
  const fetched = name && (await fetchDraft(name).catch(notifyOf));
  if (address !== location.hash) return;
  showScreen(Boolean(fetched));
  if (fetched) openBench(fetched);
  else await showGallery().catch(notifyOf);
}

const start = await api.get("start");
useFolder(start.folder);
acceptUploads(start);
if (start.first && !location.href.includes("#")) history.replaceState(null, "", addressOf(start.first));
addEventListener("hashchange", follow);
await follow();
