// The scenario's text: a plain text area, over a copy that adds line numbers, colour and the mark of a mistake.

import { byId, fill, make, sentence } from "./dom.js";
import { draft, setText } from "./draft.js";

const TOKENS = /(#.*)|("(?:[^"\\]|\\.)*"|'[^']*')|(^\s*\[[^\d\]]*\]\s*$)|([^#"']+|.)/g;
const KINDS = [null, "comment", "quoted", "heading", ""];

const [area, lines] = [byId("source"), byId("lines")];
const remark = make("div", { className: "remark", id: "remark" });

function coloured(line) {
  return [...line.matchAll(TOKENS)].map((match) =>
    make("span", { className: KINDS[match.indexOf(match[0], 1)] }, match[0]),
  );
}

export function showText() {
  if (area.value !== draft.text) area.value = draft.text;
  const written = area.value.split("\n");
  while (lines.children.length > written.length) lines.lastChild.remove();
  written.forEach((line, at) => {
    const row = lines.children[at] ?? lines.appendChild(make("div"));
    if (row.textContent !== line) fill(row, coloured(line));
  });
}

export function markLine(failure) {
  const row = failure?.line && lines.children[failure.line - 1];
  lines.querySelector(".wrong")?.classList.remove("wrong");
  area.setAttribute("aria-invalid", Boolean(row));
  remark.remove();
  if (!row) return;
  row.classList.add("wrong");
  remark.textContent = `Line ${failure.line}: ${sentence(failure.message.split("\n")[0])}. ${failure.hint ?? ""}`;
  byId("text").append(remark);
}

export function goToLine(line, focus) {
  const start = area.value
    .split("\n")
    .slice(0, line - 1)
    .reduce((sum, each) => sum + each.length + 1, 0);
  area.setSelectionRange(start, start);
  if (focus) area.focus({ preventScroll: true });
  byId("text").scrollTop = (lines.children[line - 1]?.offsetTop ?? 0) - byId("text").clientHeight / 3;
}

area.setAttribute("aria-errormessage", remark.id);
area.oninput = () => setText(area.value, false);
