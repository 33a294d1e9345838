// Times of the run as dates, and back. A period is typed by its last day in force, and held by the moment it ends.

const DAY_MS = 86_400_000;
const DAYS_IN = { day: 1, week: 7, year: 365.25 };

const tidy = (value) => Number(value.toFixed(10));

export function calendar({ start, unit, step, length, today }) {
  const days = DAYS_IN[unit];
  const origin = Date.parse(start);
  const onSteps = (t) => (step ? tidy(Math.round(t / step) * step) : t);
  const dateOf = (t) => new Date(origin + Math.floor(t * days + 1e-6) * DAY_MS);
  const momentOf = (text, later) => (text ? onSteps(((Date.parse(text) - origin) / DAY_MS + later) / days) : null);
  const typed = (t, earlier) =>
    t === null
      ? ""
      : start
        ? dateOf(t - earlier / days)
            .toISOString()
            .slice(0, 10)
        : String(tidy(t));
  const read = (text, later) => (start ? momentOf(text, later) : text === "" ? null : Number(text));
  const grain = start ? 1 / days : Math.min(1, 10 ** Math.floor(Math.log10(length / 20)));
  const capital = unit[0].toUpperCase() + unit.slice(1);
  return {
    today,
    length,
    type: start ? "date" : "number",
    heads: start ? ["First day", "Last day"] : [`From ${unit}`, `Until ${unit}`],
    typedStart: (t) => typed(t, 0),
    typedEnd: (t) => typed(t, 2e-6),
    readStart: (text) => read(text, 0),
    readEnd: (text) => read(text, 1),
    snap: (t) => Math.min(length, Math.max(today, onSteps(tidy(Math.round(t / grain) * grain)))),
    label: (t) =>
      start
        ? dateOf(t).toLocaleDateString("en-GB", { day: "numeric", month: "short", year: "numeric", timeZone: "UTC" })
        : `${capital} ${tidy(t)}`,
  };
}
