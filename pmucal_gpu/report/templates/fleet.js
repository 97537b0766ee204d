// Sorts and filters the table of lines. Only a page of rows is in the document, so thousands stay quick.
(() => {
  const PAGE = 200;
  const table = document.getElementById("lines");
  const body = table.tBodies[0];
  const search = document.getElementById("search");
  const more = document.getElementById("more");
  const tiles = [...document.querySelectorAll(".tile")];
  const headers = [...table.tHead.rows[0].cells];
  const rows = [...body.rows].map((element) => ({ element, text: element.textContent.toLowerCase() }));
  const collator = new Intl.Collator(undefined, { numeric: true });
  let group = "";
  let limit = PAGE;

  function show() {
    const wanted = search.value.trim().toLowerCase();
    const matching = rows.filter(
      (row) => row.text.includes(wanted) && (!group || row.element.dataset.groups.split(" ").includes(group)),
    );
    const shown = matching.slice(0, limit);
    body.replaceChildren(...shown.map((row) => row.element));
    document.getElementById("shown").textContent = `Showing ${shown.length} of ${matching.length} lines.`;
    more.hidden = shown.length === matching.length;
  }

  function sortBy(header) {
    const numeric = "numeric" in header.dataset;
    const order = header.getAttribute("aria-sort");
    const descending = order ? order === "ascending" : "largestFirst" in header.dataset;
    for (const row of rows) {
      const cell = row.element.cells[header.cellIndex];
      row.key = cell.dataset.key ?? cell.textContent;
    }
    const compare = numeric ? (a, b) => a - b : collator.compare;
    rows.sort((a, b) => (descending ? -1 : 1) * compare(a.key, b.key));
    headers.forEach((other) => other.removeAttribute("aria-sort"));
    header.setAttribute("aria-sort", descending ? "descending" : "ascending");
    show();
  }

  for (const header of headers) header.addEventListener("click", () => sortBy(header));
  for (const tile of tiles) {
    tile.addEventListener("click", () => {
      group = group === tile.dataset.group ? "" : tile.dataset.group;
      tiles.forEach((other) => other.setAttribute("aria-pressed", other.dataset.group === group));
      show();
    });
  }
  search.addEventListener("input", show);
  more.addEventListener("click", () => {
    limit += 5 * PAGE;
    show();
  });
  show();
})();
