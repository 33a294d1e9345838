// Draws one panel to fill `element`, and again when its width changes. Resolves to the Vega view.
// The title and note become a caption, since a page can wrap text and a chart cannot.
window.drawPanel = async function (element, panel) {
  const part = (tag, className, text = "") => Object.assign(document.createElement(tag), { className, textContent: text });
  const caption = part("figcaption", "panel-caption");
  caption.append(part("strong", "panel-title", panel.title.text), part("span", "panel-note", panel.title.subtitle));
  const plot = part("div", "panel-plot");
  plot.style.display = "block";

  const spec = structuredClone(panel);
  delete spec.title;
  const room = () => Math.max(220, element.clientWidth || panel.width);
  const wrapLegends = (layer) => {
    (layer.layer || []).forEach(wrapLegends);
    for (const channel of Object.values(layer.encoding || {})) {
      if (!channel.legend || channel.type !== "nominal") continue;
      const widths = channel.scale.domain.map((name) => 42 + Math.min(260, 6.2 * name.length));
      const all = widths.reduce((sum, width) => sum + width, 0);
      channel.legend.columns = { expr: `room >= ${all + 60} ? 0 : max(1, floor((room - 60) / ${Math.max(...widths)}))` };
    }
  };
  wrapLegends(spec);
  spec.params = [...(spec.params || []), { name: "room", value: room() }];
  Object.assign(spec, { width: room(), padding: { left: 0, right: 2, top: 4, bottom: 2 } });
  spec.autosize = { type: "fit-x", contains: "padding", resize: true };

  // `ast` runs expressions without eval, so that a page can forbid it.
  const { view, finalize } = await vegaEmbed(plot, spec, { actions: false, renderer: "svg", ast: true });
  // A viewBox lets the picture shrink to the paper's width when it is printed.
  Object.assign(plot.querySelector("svg").style, { maxWidth: "100%", height: "auto" });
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
