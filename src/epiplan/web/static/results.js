// A result on the screen: verdict, figures, charts and details.

import { clearCharts, showCharts } from "./charts.js";
import { byId, fill, make } from "./dom.js";
import { showScrubber } from "./scrubber.js";

export function clearResult() {
  byId("result").dataset.status = "none";
  for (const id of ["verdict", "figures", "table", "details"]) fill(byId(id));
  clearCharts();
  showScrubber(null);
}

export function showResult(view) {
  const previewed = view.status === "preview";
  byId("result").dataset.status = view.status;
  fill(byId("verdict"), verdict(view));
  fill(byId("figures"), (view.figures ?? []).map(figure));
  // The server makes this markup with every text escaped, as in the briefing.
  byId("table").innerHTML = view.table ?? "";
  showCharts(view.panels, previewed);
  if (previewed) return;
  byId("details").innerHTML = view.details;
  showScrubber(view.moments);
}

// A drawn plan's view, with the best plan in its figures and charts. Overlaid charts have no risk bands.
export function besideBest(own, best, compared, uncertain) {
  const name = best.status === "ok" ? "best plan" : "least breach";
  const figures = own.figures.map((each) => {
    const other = best.figures.find((figure) => figure.name === each.name);
    return other ? { ...each, note: `${name}: ${other.value}` } : each;
  });
  const isLimit = (panel) => panel.usermeta.kind === "limit";
  const overlaid = uncertain ? [] : compared.panels.filter(isLimit);
  const rest = own.panels.filter((panel) => panel.usermeta.kind !== "control" && !(overlaid.length && isLimit(panel)));
  return { ...own, figures, panels: [...overlaid, ...rest], details: compared.table + own.details };
}

function verdict({ verdict: text, status, diagnosis, warnings }) {
  const [, first, rest] = text.match(/^(.*?\.(?= [A-Z]|$)|.*)(.*)$/s);
  const style = { breached: "bad", infeasible: "bad", preview: "unverified" }[status] ?? "";
  const goToWarnings = () => byId("warnings").scrollIntoView({ block: "center" });
  const link =
    warnings > 0 &&
    make(
      "button",
      { type: "button", className: "link", onclick: goToWarnings },
      `Read the ${warnings} warning${warnings > 1 ? "s" : ""}.`,
    );
  return make(
    "div",
    { className: `verdict ${style}` },
    make("p", { className: "sentence" }, first),
    (rest || link) && make("p", {}, rest, " ", link),
    diagnosis && make("p", {}, diagnosis),
  );
}

const figure = ({ name, value, note }) =>
  make("div", {}, make("dt", { title: name }, name), make("dd", {}, make("b", {}, value), make("small", {}, note)));
