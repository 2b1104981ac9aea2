// One choice of site, source, band and time drives the whole page.
const everything = () => ({
  wanted: { site: null, source: null },
  bins: whole(bins),
  slots: whole(slots),
  view: null, // the ranges of a map that was zoomed
  dragmode: null, // the map's tool
  miss: null, // the cell of a click that met no source
  search: "",
});
// `site` and `source` are those wanted, for as long as they are on in the band and time.
const choice = { ...everything(), site: null, source: null };

const CHOSEN = bins.names ? "this choice of labels and time" : "this band and time";
const inBand = (source) => isWhole(bins, choice.bins) || sum(source.uses, choice.bins) > 0;
const inPeriod = (source) => isWhole(slots, choice.slots) || sum(source.on, choice.slots) > 0;
const isActive = (source) => inBand(source) && inPeriod(source);
const activeSites = () => sites.filter((site) => site.sources.some(isActive));
const family = () => choice.site?.sources ?? sources;
const picked = () => (choice.source ? [choice.source] : family());

let frame = null;
function choose(change) {
  Object.assign(choice, change);
  const { site, source } = choice.wanted;
  choice.site = site?.sources.some(isActive) ? site : null;
  choice.source = source && isActive(source) ? source : null;
  document.querySelector("main").ariaBusy = true;
  frame ??= requestAnimationFrame(() => { frame = null; draw(); });
}

// Choose a site, one of its sources, or nothing. A band or period that would hide it is given up.
function pick(site, source = site?.sources.length === 1 ? site.sources[0] : null) {
  const own = source ? [source] : site?.sources, change = { wanted: { site, source }, miss: null };
  if (own && !own.some(isActive)) {
    if (!own.some(inBand)) change.bins = whole(bins);
    if (!(change.bins ? own : own.filter(inBand)).some(inPeriod)) change.slots = whole(slots);
  }
  if (site !== choice.site && [site, choice.site].some((each) => each?.sources[0].layer?.closeUp)) change.view = null;
  choose(change);
}

const isAllOf = (site) => site === choice.site && (!choice.source || site.sources.length === 1);
const toggleSite = (site) => pick(isAllOf(site) ? null : site);
function toggleSource(source) {
  if (source !== choice.source) pick(source.site, source);
  else toggleSite(source.site);
}
const showAll = () => choose(everything());

// Return where the chosen period leaves a source.
function fixOf(source) {
  const { position: [x, y], where, region, track = [] } = source;
  const k = Math.max(track.findLastIndex(([cell]) => cell < choice.slots[1]), 0);
  if (k >= track.length - 1) return { x, y, where, region, cell: track[k]?.[0], isLast: true };
  return { x: track[k][1], y: track[k][2], where: track[k][3], region: source.regions?.[k] ?? region, cell: track[k][0], isLast: false };
}

// The sources of a site that moves were last heard at different places, of which the newest counts.
function leaderOf(site) {
  if (choice.source?.site === site) return choice.source;
  const active = site.sources.filter(isActive);
  return greatest(active.length ? active : site.sources, (source) => fixOf(source).cell ?? 0);
}
const errorInWords = ({ region: [long] }) => long.toLocaleString("en", { minimumFractionDigits: +(long < 10), maximumFractionDigits: +(long < 10) });
