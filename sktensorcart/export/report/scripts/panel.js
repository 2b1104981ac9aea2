// The words and buttons that say what is chosen, and the tip over a site.
const MOST_IN_TIP = 80;
let listed = [];

function placeInWords() {
  const { site, wanted } = choice;
  if (!site) {
    if (wanted.site) return `${(wanted.source ?? wanted.site).name} is not on in ${CHOSEN}, so the rest are shown.`;
    return sites.length ? `${byFinger ? "Tap" : "Click"} a ${noun} on the map or here.` : "";
  }
  const leader = leaderOf(site), fix = fixOf(leader);
  const when = fix.cell === undefined ? `${site.name} is` : `At ${cellInWords(slots, fix.cell)}, ${site.name} was`;
  const borrowed = !fix.isLast && !leader.regions ? " (the last position's error)" : "";
  const place = `${when} within ${errorInWords(fix)} m${borrowed} of ${fix.where}.`;
  return noun === "site" ? `${place} It has ${site.holds}:` : place;
}

function signalInWords() {
  const { site, source, miss } = choice;
  if (miss) {
    const when = miss.slot === null ? "" : `, ${cellInWords(slots, miss.slot)}`;
    const verdict = data.nLeftOut ? `None of the first ${sources.length} sources is` : "No source was fitted";
    return `${verdict} at ${cellInWords(bins, miss.bin)}${when}.${miss.level === null ? "" : ` The reading is ${miss.level.toFixed(1)} dB.`}`;
  }
  if (noun !== "site") return source ? `${withPeak(source)}: at ${fixOf(source).where}.` : "";
  if (!source) return site ? `Outlined: the sources at ${site.name}.` : "";
  const others = site.sources.length - 1;
  return `${withPeak(source)}: ${others ? `at ${site.name} with ${counted(others, "other source")}, outlined thinly` : `alone at ${site.name}`}.`;
}

function chip(each) {
  const button = document.createElement("button");
  button.textContent = each.sources ? each.name + (noun === "site" ? ` · ${each.holds}` : "") : each.peak || each.name;
  button.title = each.name;
  if (each.sources) button.style.setProperty("--colour", each.colour);
  button.onclick = () => (each.sources ? toggleSite : toggleSource)(each);
  return button;
}

// Plotly's own tip would go to a sensor that stands beside the site.
function showTip(mark, pointer) {
  const tip = $("tip"), element = (name, textContent) => Object.assign(document.createElement(name), { textContent });
  tip.hidden = !mark;
  $("map").classList.toggle("pointed", !!mark);
  if (!mark) return;
  const { site, fix } = mark, own = noun === "site" ? site.sources : [], list = element("ul");
  list.append(...own.slice(0, MOST_IN_TIP).map((source) => element("li", withPeak(source))));
  if (own.length > MOST_IN_TIP) list.append(element("li", `and ${own.length - MOST_IN_TIP} more: click for all`));
  list.style.columnCount = Math.ceil(Math.min(own.length, MOST_IN_TIP) / 20) || 1;
  const title = own.length ? `${site.name}: ${site.holds}` : withPeak(site.sources[0]);
  tip.replaceChildren(element("b", title), element("div", `${fix.where}, within ${errorInWords(fix)} m`), list);
  tip.style.left = `${Math.max(Math.min(pointer.clientX + 14, innerWidth - tip.offsetWidth - 20), 0)}px`;
  tip.style.top = `${Math.max(Math.min(pointer.clientY + 14, innerHeight - tip.offsetHeight - 4), 0)}px`;
}

// Scroll a box just so far as to show an element, leaving the page where it is.
function reveal(element, box, covered = 0) {
  const [own, around] = [element, box].map((each) => each.getBoundingClientRect());
  const above = own.top - around.top - covered;
  box.scrollTop += above < 0 ? above : Math.min(Math.max(own.bottom - around.top - box.clientHeight, 0), above);
}

function drawPanel() {
  $("place").textContent = placeInWords();
  $("signal").textContent = signalInWords();
  $("signal").classList.toggle("miss", !!choice.miss);
  $("spectrum-miss").textContent = choice.miss?.slot === null ? signalInWords() : "";
  // The buttons last as long as their list does, so that the focus stays on one.
  const shown = noun === "site" && choice.site ? choice.site.sources : activeSites();
  if (shown.length !== listed.length || shown.some((each, k) => each !== listed[k])) {
    const focused = $("chips").contains(document.activeElement);
    $("chips").replaceChildren(...(listed = shown).map(chip));
    if (focused) $("chips").firstChild?.focus({ preventScroll: true });
  }
  shown.forEach((each, k) => {
    const button = $("chips").children[k], chosen = each === choice.site || each === choice.source;
    button.ariaPressed = chosen;
    button.classList.toggle("off", !each.sources && !isActive(each));
    if (chosen) reveal(button, $("chips"));
  });
  $("source").value = choice.source?.index ?? (choice.site ? `site ${choice.site.index}` : "");
}

function listenToList() {
  $("source").onchange = ({ target: { value } }) => {
    if (value.startsWith("site")) pick(sites[value.split(" ")[1]]);
    else pick(sources[value]?.site ?? null, sources[value] ?? null);
  };
}
