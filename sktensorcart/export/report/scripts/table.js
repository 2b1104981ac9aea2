// The table of sites, which follows the choice and can be sorted and searched.
const bodies = [...$("sources").querySelectorAll("tbody")];
const headings = [...$("sources").querySelectorAll("th")];
const byName = new Intl.Collator("en", { numeric: true });
const sourceOf = (row) => sources[row.dataset.source];
let revealed = null;

// "Site 1" finds that site, and a number also finds the sources whose bands hold it in MHz.
function matches(row, own) {
  const words = choice.search.trim().toLowerCase(), megahertz = Number(words.replace(/\s*mhz$/, ""));
  return [...row.cells].some((cell) => cell.textContent.toLowerCase().includes(words))
    || own.some(({ peak, megahertz: [low, high] }) => peak.toLowerCase() === words || (low !== null && low <= megahertz && megahertz <= high));
}

function showFix(row, source) {
  const fix = fixOf(source), [where, error] = [".where", ".error"].map((role) => row.querySelector(role));
  [where.textContent, where.dataset.key] = [fix.where, parseFloat(fix.where)];
  [error.textContent, error.dataset.key] = [errorInWords(fix), fix.region[0]];
}

function drawTable() {
  if (!bodies.length) return void ($("search").hidden = true);
  const searching = choice.search.trim() !== "";
  let chosenRow = null, count = 0;
  for (const body of bodies) {
    const site = sites[body.dataset.site], [head, ...rows] = body.rows, chosen = site === choice.site;
    for (const row of body.rows) {
      const source = sourceOf(row), marked = source ? source === choice.source : chosen;
      if (site.sources[0].track) showFix(row, source ?? leaderOf(site));
      row.classList.toggle("chosen", marked);
      row.querySelector("button").ariaPressed = marked;
      if (marked) chosenRow = row;
      if (source) row.hidden = !chosen && !(searching && matches(row, [source]));
      if (source) row.classList.toggle("off", !isActive(source));
    }
    const found = searching ? matches(head, rows.length ? [] : site.sources) || rows.some((row) => matches(row, [sourceOf(row)])) : site.sources.some(isActive);
    body.hidden = !found && !chosen;
    count += found;
    head.classList.toggle("off", !site.sources.some(isActive));
    if (rows.length) head.querySelector("button").ariaExpanded = rows.some((row) => !row.hidden);
  }
  $("found").textContent = searching || count < bodies.length ? `${count} of ${counted(bodies.length, noun)}${searching ? " found" : ` in ${CHOSEN}`}` : "";
  if ($("search").value !== choice.search) $("search").value = choice.search;
  if (chosenRow && chosenRow !== revealed) {
    const box = chosenRow.closest(".scroll"), head = headings[0].offsetHeight;
    if (sourceOf(chosenRow)) reveal(chosenRow, box, 2 * head);
    else reveal(chosenRow.parentNode, box, head);
  }
  revealed = chosenRow;
}

// Sort the sites, and the sources under each. Cells that say nothing come last either way.
function sortBy(heading) {
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  const compare = (...rows) => {
    const [a, b] = rows.map((row) => row.cells[heading.cellIndex]), [noA, noB] = [a, b].map((cell) => ["–", ""].includes(cell.textContent));
    if (noA || noB) return noA - noB;
    return sign * ("key" in a.dataset && "key" in b.dataset ? a.dataset.key - b.dataset.key : byName.compare(a.textContent, b.textContent));
  };
  for (const each of headings) each.ariaSort = each === heading ? (sign > 0 ? "ascending" : "descending") : null;
  for (const body of bodies) body.append(...[...body.rows].slice(1).sort(compare));
  heading.closest("table").append(...bodies.sort((a, b) => compare(a.rows[0], b.rows[0])));
  heading.closest(".scroll").scrollTop = 0;
}

function listenToTable() {
  for (const heading of headings) heading.onclick = () => sortBy(heading);
  for (const row of bodies.flatMap((body) => [...body.rows])) {
    row.onclick = () => {
      if (getSelection().containsNode(row, true) && !getSelection().isCollapsed) return; // coordinates are being copied
      if (sourceOf(row)) toggleSource(sourceOf(row));
      else toggleSite(sites[row.parentNode.dataset.site]);
    };
  }
  $("search").oninput = ({ target }) => { choice.search = target.value; drawTable(); };
}
