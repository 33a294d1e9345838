(async () => {
  const panels = JSON.parse(document.getElementById("panels").textContent);
  const places = document.querySelectorAll(".panels > figure");
  for (const [index, panel] of panels.entries()) {
    // One chart that cannot be drawn leaves its description in place, and the others standing.
    await drawPanel(places[index], panel).catch(console.error);
  }
  document.documentElement.dataset.drawn = "true";
})();

// Paper cannot be unfolded. The scenario's source stays folded, since it can run to many pages.
addEventListener("beforeprint", () => {
  for (const fold of document.querySelectorAll("details")) fold.open ||= !fold.querySelector(":scope > pre");
});
