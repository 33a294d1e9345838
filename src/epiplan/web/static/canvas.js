// One control's strip to draw on: a drag from side to side makes a period, at the height where it ends.

import { fill, make, shortNumber } from "./dom.js";

function shape(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  return element;
}

// Later periods lie over earlier ones, as on the server.
function flattened(periods) {
  const edges = [...new Set(periods.flatMap(({ from, until }) => [from, until]))].sort((a, b) => a - b);
  return edges.slice(1).flatMap((until, at) => {
    const top = periods.findLast((period) => period.from <= edges[at] && until <= period.until);
    return top ? [{ ...top, from: edges[at], until }] : [];
  });
}

// Those `periods` that name no control are its given course.
export function canvas(control, time, periods, best, add) {
  const span = control.max - control.min || 1;
  const x = (t) => (100 * t) / time.length;
  const y = (value) => 100 - (100 * (value - control.min)) / span;
  const block = ({ from, until, value }, style) =>
    shape("rect", {
      class: style,
      x: x(from),
      width: Math.max(0, x(until) - x(from)),
      y: Math.min(99, y(value)),
      height: Math.max(1, 100 - y(value)),
    });
  const outline = best?.flatMap(({ from, until, value }) => [`${x(from)},${y(value)}`, `${x(until)},${y(value)}`]);
  const picture = shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" });
  const paint = (all) =>
    fill(
      picture,
      time.today > 0 && block({ from: 0, until: time.today, value: control.max }, "past"),
      flattened(all).map((period) => block(period, period.control ? "drawn" : "given")),
      outline && shape("polyline", { class: "best", points: outline.join(" ") }),
    );
  const reading = make("span", { className: "aside" }, outline && "Dashed: the best plan");

  // The pointer snaps to the ends of the range, and to the best plan's levels if they are few.
  const own = [...new Set(best?.map(({ value }) => value))];
  const levels = [...(own.length <= 6 ? own : []), control.min, control.max];

  function pointed({ clientX, clientY }) {
    const box = picture.getBoundingClientRect();
    const share = Math.round(100 * Math.min(1, Math.max(0, (box.bottom - clientY) / box.height))) / 100;
    const exact = Math.min(control.max, Number((control.min + share * span).toPrecision(10)));
    const value = levels.find((level) => Math.abs(level - exact) < 0.025 * span) ?? exact;
    return { t: time.snap((time.length * (clientX - box.left)) / box.width), value };
  }

  let anchor = null;
  const dragged = (event) => {
    const { t, value } = pointed(event);
    return { control: control.name, from: Math.min(anchor, t), until: Math.max(anchor, t), value };
  };
  picture.onpointerdown = (event) => {
    event.preventDefault(); // or the drag would select text
    picture.classList.add("dragged");
    anchor = pointed(event).t;
    picture.setPointerCapture(event.pointerId);
  };
  picture.onpointermove = (event) => {
    const { t, value } = pointed(event);
    reading.textContent = `${anchor === null ? "" : `${time.label(anchor)} to `}${time.label(t)}: ${shortNumber(value)}`;
    if (anchor !== null) paint([...periods, dragged(event)]);
  };
  picture.onpointerup = picture.onpointercancel = (event) => {
    const period = anchor !== null && event.type === "pointerup" && dragged(event);
    picture.classList.remove("dragged");
    anchor = null;
    paint(periods);
    if (period && period.until > period.from) add(period);
  };

  paint(periods);
  const scale = (style, labels) =>
    make(
      "div",
      { className: style, "aria-hidden": "true" },
      labels.map((label) => make("span", {}, label)),
    );
  return make(
    "figure",
    { className: "canvas" },
    make("figcaption", {}, make("strong", {}, control.label, control.entries.length > 1 && " (every group)"), reading),
    scale("levels", [control.max, control.min].map(shortNumber)),
    picture,
    scale("times", [0, time.length].map(time.label)),
  );
}
