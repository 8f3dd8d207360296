for (const table of document.querySelectorAll("table.sortable")) {
  const body = table.tBodies[0], headings = [...table.tHead.rows[0].cells];
  const search = Object.assign(document.createElement("input"),
    {type: "search", placeholder: "Search this table", ariaLabel: "Search this table"});
  const plain = text => text.normalize("NFD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
  search.addEventListener("input", () => {
    const words = plain(search.value).split(/\s+/);
    for (const row of body.rows) {
      const text = plain([...row.cells].map(cell => cell.textContent).join(" "));
      row.hidden = !words.every(word => text.includes(word));
    }
  });
  table.parentElement.before(search);
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const way = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach(other => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", way > 0 ? "ascending" : "descending");
    body.append(...[...body.rows].sort((above, below) => {
      const [a, b] = [above.cells[column], below.cells[column]];
      if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent;
      if ("value" in a.dataset && "value" in b.dataset) return way * (a.dataset.value - b.dataset.value);
      return way * a.textContent.localeCompare(b.textContent, undefined, {numeric: true});
    }));
  }));
}
