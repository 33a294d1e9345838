(() => {
  const DAY = 86400000;

  function part(tag, className, text = "", style = {}) {
    const element = Object.assign(document.createElement(tag), { className, textContent: text });
    Object.assign(element.style, style);
    return element;
  }

  // Legends wrap when the signal `room` is too small for them.
  function wrapLegends(layer) {
    (layer.layer || []).forEach(wrapLegends);
    for (const channel of Object.values(layer.encoding || {})) {
      if (!channel.legend || channel.type !== "nominal") continue;
      const widths = channel.scale.domain.map((name) => 42 + Math.min(260, 6.2 * name.length));
      const all = widths.reduce((sum, width) => sum + width, 0);
      channel.legend.columns = { expr: `room >= ${all + 60} ? 0 : max(1, floor((room - 60) / ${Math.max(...widths)}))` };
    }
  }

  // The height of a line at `x`; at a jump, the value that starts there.
  function heightAt(line, x) {
    const at = line.x.findLastIndex((each) => each <= x);
    if (at < 0 || x > line.x.at(-1)) return null;
    if (line.x[at] === x) return line.y[at];
    const [before, after] = [line.y[at], line.y[at + 1]];
    if (before === null || after === null) return null;
    return before + ((after - before) * (x - line.x[at])) / (line.x[at + 1] - line.x[at]);
  }

  function readings(lines, x) {
    const { domain: names, range: colours } = lines.encoding.color.scale;
    return names.flatMap((name, index) => {
      // Of several lines with one name, such as forecasts, the latest to have begun.
      const own = lines.data.values.filter((line) => line.name === name).sort((a, b) => b.x[0] - a.x[0]);
      const value = own.map((line) => heightAt(line, x)).find((each) => each !== null);
      if (value === undefined) return [];
      const digits = Math.abs(value) >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 };
      const notation = value && Math.abs(value) < 1e-6 ? "scientific" : "standard";
      const row = part("div", "", "", { borderLeft: `4px solid ${colours[index]}`, paddingLeft: "6px" });
      row.append(`${name}: `, part("b", "", value.toLocaleString("en", { ...digits, notation })));
      return [row];
    });
  }

  // Follows the pointer with an upright line and every line's value there. Marks for each point would be far slower.
  function addReadout(plot, view, lines) {
    const floating = { position: "absolute", pointerEvents: "none", display: "none" };
    const rule = part("div", "panel-rule", "", { ...floating, borderLeft: "1px solid #56606b" });
    const box = part("div", "panel-readout", "", {
      ...floating, zIndex: 2, maxWidth: "60%", padding: "5px 9px", border: "1px solid #dde2e7", borderRadius: "6px",
      background: "#fffffff2", color: "#1b2530", fontSize: "12px", lineHeight: 1.5, overflowWrap: "anywhere",
    });
    plot.append(rule, box);
    const dated = lines.encoding.x.type === "temporal";
    const hide = () => (rule.style.display = box.style.display = "none");
    const show = (event) => {
      const scale = view.scale("x");
      const [first, last] = scale.domain().map(Number);
      const [left, top] = [view.origin()[0] + view.padding().left, view.origin()[1] + view.padding().top];
      const grain = dated ? DAY : Math.min(1, 10 ** Math.floor(Math.log10((last - first) / 50)));
      const pointed = Number(scale.invert(event.clientX - plot.getBoundingClientRect().left - left));
      const x = Number((Math.round(pointed / grain) * grain).toPrecision(14));
      const rows = x >= first && x <= last ? readings(lines, x) : [];
      if (!rows.length) return hide();
      const date = () => new Date(x).toLocaleDateString("en-GB", { dateStyle: "long", timeZone: "UTC" });
      box.replaceChildren(part("b", "", dated ? date() : `${lines.encoding.x.axis.title} ${x}`), ...rows);
      const at = left + scale(x);
      const side = at > plot.clientWidth / 2 ? { left: "", right: `${plot.clientWidth - at + 8}px` } : { left: `${at + 8}px`, right: "" };
      Object.assign(rule.style, { display: "block", left: `${at}px`, top: `${top}px`, height: `${view.height()}px` });
      Object.assign(box.style, { display: "block", top: `${top}px` }, side);
    };
    plot.addEventListener("pointermove", show);
    plot.addEventListener("pointerdown", show);
    plot.addEventListener("pointerleave", (event) => event.pointerType === "touch" || hide());
    plot.addEventListener("pointercancel", hide);
  }

  // Draws one panel to fill `element`, and again when its width changes. Resolves to the Vega view.
  // The title and note become a caption, since a page can wrap text and a chart cannot.
  window.drawPanel = async (element, panel) => {
    const caption = part("figcaption", "panel-caption");
    caption.append(part("strong", "panel-title", panel.title.text), part("span", "panel-note", panel.title.subtitle));
    const plot = part("div", "panel-plot", "", { display: "block", position: "relative" });

    const { title, ...spec } = structuredClone(panel);
    const room = () => Math.max(220, element.clientWidth || panel.width);
    wrapLegends(spec);
    spec.params = [...(spec.params || []), { name: "room", value: room() }];
    Object.assign(spec, { width: room(), padding: { left: 0, right: 2, top: 4, bottom: 2 } });
    spec.autosize = { type: "fit-x", contains: "padding", resize: true };

    // `ast` runs expressions without eval, so that a page can forbid it.
    const { view, finalize } = await vegaEmbed(plot, spec, { actions: false, renderer: "svg", ast: true });
    // This lets the picture shrink to the paper's width when it is printed.
    Object.assign(plot.querySelector("svg").style, { maxWidth: "100%", height: "auto" });
    const lines = panel.layer.find((layer) => layer.name === "lines");
    if (lines) addReadout(plot, view, lines);

    element.releasePanel?.();
    element.replaceChildren(caption, plot);
    const watcher = new ResizeObserver(() => {
      if (element.clientWidth && room() !== view.signal("room")) view.signal("room", room()).width(room()).runAsync();
    });
    watcher.observe(element);
    element.releasePanel = () => {
      watcher.disconnect();
      finalize();
    };
    return view;
  };
})();
