// The data that drawing.py packed, and its axes of frequency and time.
const $ = (id) => document.getElementById(id);
const packed = Uint8Array.from(atob($("data").textContent), (char) => char.charCodeAt(0));
const unpacked = new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"));
const data = await new Response(unpacked).json();
const { bins, slots, sites, sources, colours, noun } = data;
for (const [s, site] of sites.entries()) {
  Object.assign(site, { index: s, sources: site.members.map((r) => sources[r]) });
  for (const r of site.members) {
    const name = noun === "site" ? `Source ${sources[r].id}` : site.name;
    Object.assign(sources[r], { index: r, site, name, colour: site.colour, regions: data.trackRegions[r] });
  }
}

const DAY = 864e5;
const sum = (values, [from, to]) => values.slice(from, to).reduce((a, b) => a + b, 0);
const higher = (a, b) => (a === null || (b !== null && b > a) ? b : a);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const greatest = (items, measure) => items.reduce((a, b) => (measure(b) > measure(a) ? b : a), items[0]);
const counted = (count, what) => `${count} ${what}${count === 1 ? "" : "s"}`;
const withPeak = (source) => [source.name, source.peak].filter(Boolean).join(", ");

// A band or a period is its first cell and the cell after its last.
const whole = (axis) => [0, axis.edges.length - 1];
const isWhole = (axis, [from, to]) => to - from === whole(axis)[1];
const within = (cell, [from, to]) => cell >= from && cell < to;
const cellAt = (axis, value) => clamp(axis.edges.findLastIndex((start) => start <= value), 0, whole(axis)[1] - 1);

// Plotly would shift numbers to the browser's time zone, so dates go to it as text.
const toPlot = (axis, value) =>
  axis.kind === "date" ? new Date(value).toISOString().slice(0, -1).replace("T", " ") : value;
const edge = (axis, cell) => toPlot(axis, axis.edges[cell]);
const middle = (axis, from, to) => toPlot(axis, (axis.edges[from] + axis.edges[to]) / 2);
const hasDays = (axis) => axis.edges.at(-1) >= DAY;

function timeInWords(axis, value) {
  const [date, clock] = toPlot(axis, value).split(" "), [first, last] = [axis.edges[0], axis.edges.at(-1)];
  const time = clock.slice(0, (last - first) / whole(axis)[1] < 1000 ? 12 : 8);
  if (axis.dateless) return hasDays(axis) ? `day ${Math.floor(value / DAY) + 1} ${time}` : time;
  return Math.floor(first / DAY) === Math.floor(last / DAY) ? time : `${date} ${time}`;
}

// Return the bare value at the start (end 0) or the stop (end 1) of a band or period.
function endInWords(axis, cell, end) {
  if (axis.kind === "date") return timeInWords(axis, axis.edges[cell]);
  if (axis.kind === "frequency") return `${+axis.edges[cell].toFixed(4)}`;
  const number = axis.edges[cell] + 0.5 - end;
  return axis.names?.[number] ?? `${number}`;
}

function withUnit(axis, words) {
  if (axis.kind === "frequency") return `${words} MHz`;
  return axis.kind === "count" && !axis.names ? `${axis.title.toLowerCase()} ${words}` : words;
}

function inWords(axis, range) {
  const count = axis.edges[range[1]] - axis.edges[range[0]];
  if (axis.names && count > 1) return `${count} of ${axis.names.length} labels`;
  if (axis.edges.length === 2 && axis.kind !== "count") return cellInWords(axis, 0); // its width is unknown
  return withUnit(axis, [...new Set(range.map((cell, end) => endInWords(axis, cell, end)))].join(" to "));
}

function cellInWords(axis, cell) {
  if (axis.kind === "count") return inWords(axis, [cell, cell + 1]);
  return withUnit(axis, axis.kind === "date" ? endInWords(axis, cell, 0) : +middle(axis, cell, cell + 1).toFixed(4));
}
