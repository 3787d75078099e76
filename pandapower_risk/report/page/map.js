"use strict";

// Draws the grid. Labels arrive escaped for plotly. Returns a function that marks elements such as "line 3".
function drawMap({ steps, buses, branches, units }, config) {
  const [map, busChoice, branchChoice, slider, stepName] = [
    "map", "bus-layer", "branch-layer", "step", "step-name",
  ].map((id) => document.getElementById(id));
  const large = buses.x.length > 200;
  const busSize = Math.max(4, Math.min(18, 100 / Math.sqrt(buses.x.length) + 2));
  const lineWidth = large ? 0.8 : 1.6;
  // Loadings are rounded to 0.1 %, so a branch at its rating is not above it.
  const classes = [
    { name: "no loading", upTo: null, color: "#d5dae1", width: 1, dash: "dot" },
    { name: "up to 50 %", upTo: 50, color: "#bcc4cf", width: 1 },
    { name: "50 to 80 %", upTo: 80, color: "#6b7788", width: 1.5 },
    { name: "80 to 100 %", upTo: 100, color: "#f09a1a", width: 2.4 },
    { name: "over 100 %", upTo: Infinity, color: "#d62828", width: 3 },
  ];
  const everyBranch = branches.keys.map((_, at) => at);
  const middle = (axis) => everyBranch.map((at) => (axis[branches.start[at]] + axis[branches.end[at]]) / 2);
  const number = (value) => value.toLocaleString("en", { maximumFractionDigits: Math.abs(value) < 2 ? 4 : 2 });
  let marked = { branches: [], buses: [] };

  function lines(chosen, name, line) {
    const ends = (axis) => chosen.flatMap((at) => [axis[branches.start[at]], axis[branches.end[at]], null]);
    return { x: ends(buses.x), y: ends(buses.y), mode: "lines", line, name, hoverinfo: "skip" };
  }

  function hoverTexts({ labels, layers }, step) {
    return labels.map((label, at) => {
      const known = layers.filter(({ values }) => values[step][at] !== null);
      const rows = known.map(({ name, unit, values }) => `${name}: ${number(values[step][at])} ${unit}`);
      return [`<b>${label}</b>`, ...rows].join("<br>");
    });
  }

  // One scale for all steps. On a large grid, a few extreme prices would leave all the others one colour.
  function colourScale(layer) {
    const sorted = Float64Array.from(layer.values.flat().filter((value) => value !== null)).sort();
    const cut = large ? Math.floor(0.02 * sorted.length) : 0;
    let [cmin, cmax] = [sorted[cut], sorted[sorted.length - 1 - cut]];
    if (cmin === cmax) [cmin, cmax] = [sorted[0], sorted[sorted.length - 1]];
    const clipped = cmin > sorted[0] || cmax < sorted[sorted.length - 1];
    if (cmin === cmax) [cmin, cmax] = [cmin - 1, cmax + 1];
    const text = `${layer.name} (${layer.unit})${clipped ? "; the extreme 2 % at each end are clipped" : ""}`;
    const colorbar = { title: { text, side: "right" }, thickness: 12, len: 0.8, outlinewidth: 0 };
    return { cmin, cmax, colorscale: "Viridis", colorbar };
  }

  function traces() {
    const step = Number(slider.value);
    const prices = buses.layers[busChoice.selectedIndex];
    const loading = branches.layers[branchChoice.selectedIndex]?.values[step] ?? everyBranch.map(() => null);
    const classOf = loading.map((value) =>
      value === null ? 0 : classes.findIndex(({ upTo }) => upTo !== null && value <= upTo));
    const colours = prices ? { color: prices.values[step], ...(prices.scale ??= colourScale(prices)) } : {};
    const byClass = classes.map(({ name, color, width, dash }, rank) =>
      lines(everyBranch.filter((at) => classOf[at] === rank), name, { color, dash, width: width * lineWidth }));
    const halo = "rgba(0, 190, 255, 0.55)";
    const hover = { mode: "markers", hoverinfo: "text", showlegend: false };
    const busDots = {
      ...hover, name: "buses", x: buses.x, y: buses.y, hovertext: hoverTexts(buses, step),
      marker: { size: busSize, color: "#8793a3", line: { color: "white", width: large ? 0 : 1 }, ...colours },
    };
    const stressed = [
      { ...lines(branches.congested[step], "congested", { color: "#c828a066", width: 11 }), legendrank: 2000 },
      { ...lines(marked.branches, "chosen", { color: halo, width: 16 }), showlegend: false },
      ...byClass.slice(3),
    ];
    return [
      ...byClass.slice(0, 3),
      // On a large grid the buses would hide the short branches that matter.
      ...(large ? [busDots, ...stressed] : [...stressed, busDots]),
      {
        ...hover, name: "branches", x: middle(buses.x), y: middle(buses.y), hovertext: hoverTexts(branches, step),
        marker: { size: busSize, opacity: 0, color: "#4a5568" },
      },
      {
        name: "marked", mode: "markers", hoverinfo: "skip", showlegend: false,
        x: marked.buses.map((at) => buses.x[at]), y: marked.buses.map((at) => buses.y[at]),
        marker: { symbol: "circle-open", size: busSize + 14, color: halo, line: { width: 4 } },
      },
    ];
  }

  const layout = {
    xaxis: { visible: false }, yaxis: { visible: false, scaleanchor: "x" },
    margin: { l: 8, r: 8, t: 36, b: 8 }, dragmode: "pan", hovermode: "closest", showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" }, hoverlabel: { bgcolor: "white", align: "left" },
    font: { family: "system-ui, sans-serif", size: 12, color: "#2d3748" }, uirevision: "keep",
  };
  const options = { ...config, scrollZoom: true, displayModeBar: true, doubleClick: "autosize" };

  function redraw() {
    stepName.textContent = steps[slider.value] ?? "";
    return Plotly.react(map, traces(), layout, options);
  }

  // The wheel scrolls the page until the map is clicked.
  let engaged = false;
  map.addEventListener("pointerdown", () => (engaged = true), true);
  document.addEventListener("scroll", () => (engaged = false));
  map.addEventListener("wheel", (event) => engaged || event.stopPropagation(), { capture: true, passive: true });
  for (const control of [busChoice, branchChoice, slider]) control.addEventListener("input", redraw);
  redraw();

  return async function mark(keys) {
    const chosen = everyBranch.filter((at) => keys.includes(branches.keys[at]));
    const ends = chosen.flatMap((at) => [branches.start[at], branches.end[at]]);
    const own = keys.map((key) => units[key] ?? buses.keys.indexOf(key)).filter((at) => at >= 0);
    marked = { branches: chosen, buses: [...ends, ...own] };
    await redraw();
    if (large && marked.buses.length) {
      const around = (axis) => {
        const places = marked.buses.map((at) => axis[at]);
        return [Math.min(...places) - 0.06, Math.max(...places) + 0.06];
      };
      await Plotly.relayout(map, { "xaxis.range": around(buses.x), "yaxis.range": around(buses.y) });
    }
    document.getElementById("grid").scrollIntoView();
  };
}
