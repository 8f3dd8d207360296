for (const table of document.querySelectorAll("table.sortable")) {
  const body = table.tBodies[0], headings = [...table.tHead.rows[0].cells];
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
