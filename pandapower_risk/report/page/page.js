"use strict";

// Sorts by a cell's number where it has one, and else by its text, so that line 2 precedes line 10.
function sortRows(body, heading) {
  const numeric = heading.classList.contains("number");
  const before = heading.getAttribute("aria-sort");
  const descending = before ? before === "ascending" : numeric;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", descending ? "descending" : "ascending");
  const collator = new Intl.Collator("en", { numeric: true });
  const compare = (first, second) => {
    if (!first.textContent || !second.textContent) return !first.textContent - !second.textContent;
    const order = "order" in first.dataset
      ? first.dataset.order - second.dataset.order
      : collator.compare(first.firstChild.textContent, second.firstChild.textContent);
    return descending ? -order : order;
  };
  const at = heading.cellIndex;
  body.append(...[...body.rows].sort((first, second) => compare(first.cells[at], second.cells[at])));
}

function enliven(table, mark) {
  const body = table.querySelector("tbody");
  for (const heading of table.querySelectorAll("th")) {
    heading.addEventListener("click", () => sortRows(body, heading));
  }
  table.querySelector("input").addEventListener("input", ({ target }) => {
    const wanted = target.value.toLowerCase();
    for (const row of body.rows) row.hidden = !row.textContent.toLowerCase().includes(wanted);
  });
  body.addEventListener("click", ({ target }) => {
    if (target.matches("button")) mark(target.closest("tr").dataset.members.split(", "));
  });
}

const data = JSON.parse(document.getElementById("data").textContent);
// The buttons are listed, since some versions of plotly add one that uploads the chart.
const config = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]],
};
const mark = data.map ? drawMap(data.map, config) : () => {};
for (const table of document.querySelectorAll(".sortable")) enliven(table, mark);
for (const [key, figure] of Object.entries(data.figures)) {
  const place = document.getElementById(`chart-${key}`);
  place.style.height = `${figure.layout.height}px`;
  Plotly.newPlot(place, figure.data, figure.layout, config);
}
