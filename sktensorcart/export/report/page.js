// One choice of source, band and time drives the Plotly charts. drawing.py makes the data.
const $ = (id) => document.getElementById(id);
const packed = Uint8Array.from(atob($("data").textContent), (char) => char.charCodeAt(0));
const unpacked = new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"));
const data = await new Response(unpacked).json();
const { bins, slots, sources, colours } = data;
sources.forEach((source, r) => (source.colour = colours[r % colours.length]));

const INK = "#1b2433", GRID = "#edf0f4", MOST_LABELS = 24, MAP_RANGE_DB = 60;
const whole = (axis) => [0, axis.edges.length - 1];
// A band or a period is its first cell and the cell after its last.
const choice = { source: null, bins: whole(bins), slots: whole(slots) };

const sum = (values, [from, to]) => values.slice(from, to).reduce((a, b) => a + b, 0);
const higher = (a, b) => (a === null || (b !== null && b > a) ? b : a);
const picked = () => (choice.source ? [choice.source] : sources);
const isActive = (source) =>
  sum(source.uses, choice.bins) > 0 && sum(source.on, choice.slots) > 0;

// Plotly would shift numbers to the browser's time zone, so dates go to it as text.
const toPlot = (axis, value) =>
  axis.kind === "date" ? new Date(value).toISOString().slice(0, -1).replace("T", " ") : value;
const fromPlot = (value) =>
  typeof value === "string" ? Date.parse(value.replace(" ", "T") + (value.includes(" ") ? "Z" : "")) : value;
const edge = (axis, cell) => toPlot(axis, axis.edges[cell]);
const middle = (axis, from, to) => toPlot(axis, (axis.edges[from] + axis.edges[to]) / 2);
const cellAt = (axis, value) =>
  Math.max(axis.edges.slice(0, -1).findLastIndex((start) => start <= fromPlot(value)), 0);

function inWords(axis, [from, to]) {
  let ends = [edge(axis, from), edge(axis, to)];
  if (axis.names) return `${axis.edges[to] - axis.edges[from]} of ${axis.names.length} labels`;
  if (axis.edges.length === 2 && axis.kind !== "count") ends = [axis.kind === "date" ? ends[0] : middle(axis, 0, 1)]; // its width is unknown
  if (axis.kind === "count") ends = [ends[0] + 0.5, ends[1] - 0.5];
  if (axis.kind === "frequency") ends = ends.map((megahertz) => +megahertz.toFixed(4));
  if (axis.kind === "date") {
    const oneDay = edge(axis, 0).slice(0, 10) === edge(axis, whole(axis)[1]).slice(0, 10);
    ends = ends.map((time) => time.slice(oneDay ? 11 : 0, 19));
  }
  const words = [...new Set(ends)].join(" to ");
  return { count: `${axis.title.toLowerCase()} ${words}`, frequency: `${words} MHz`, date: words }[axis.kind];
}

// Cells under a pixel wide give way to even strips, or the browser would drop short bursts.
function grouped(axis, [from, to], pixels) {
  const cells = axis.edges.slice(from, to + 1), count = Math.ceil(Math.max(pixels, 50) / 1.5);
  const width = (cells.at(-1) - cells[0]) / count;
  const roomy = cells.every((at, k) => !k || at - cells[k - 1] >= width);
  const edges = roomy ? cells : Array.from({ length: count + 1 }, (_, k) => cells[0] + k * width);
  const touched = edges.slice(1).map((stop, k) =>
    [cells.findLastIndex((at) => at <= edges[k]), Math.min(cells.findLastIndex((at) => at < stop) + 1, to - from)]);
  return {
    edges: edges.map((at) => toPlot(axis, at)),
    pool: (values, join = higher) => touched.map(([first, stop]) => values.slice(from + first, from + stop).reduce(join)),
  };
}

// Return the spans in which a source is on, bridging pauses too short to see between two outlines.
function spans(source) {
  const found = [], { edges } = slots, pause = (edges[choice.slots[1]] - edges[choice.slots[0]]) / 80;
  source.on.forEach((on, cell) => {
    if (on && found.length && edges[cell] - edges[found.at(-1)[1]] <= pause) found.at(-1)[1] = cell + 1;
    else if (on) found.push([cell, cell + 1]);
  });
  return found;
}

// Draw a line for each source, in one trace for each colour: hundreds of traces are slow.
function lines(some, path, style) {
  return colours.flatMap((color) => {
    const paths = some.filter((source) => source.colour === color).map(path);
    const [x, y] = [0, 1].map((k) => paths.flatMap((each) => [...each[k], null]));
    return paths.length ? { x, y, mode: "lines", hoverinfo: "skip", line: { color, width: 2 }, marker: { color, size: 6 }, ...style } : [];
  });
}

function plotAxis(axis, range) {
  const drawn = { title: { text: axis.title }, range: range.map((cell) => edge(axis, cell)) };
  const [low, high] = range.map((cell) => axis.edges[cell]).sort((a, b) => a - b);
  if (axis.kind === "count" && high - low < 8) Object.assign(drawn, { tick0: 0, dtick: 1 });
  if (axis.kind !== "count" && axis.edges.length === 2) {
    Object.assign(drawn, { tickvals: [middle(axis, 0, 1)], ticktext: [inWords(axis, [0, 1])] });
  }
  if (axis.names && high - low <= MOST_LABELS) Object.assign(drawn, { tickvals: [...axis.names.keys()], ticktext: axis.names });
  if (axis.kind === "date") drawn.hoverformat = "%Y-%m-%d %H:%M:%S";
  return { ...drawn, type: axis.kind === "date" ? "date" : "linear" };
}

function plot(id, traces, { xaxis, yaxis, ...layout }) {
  const axis = { automargin: true, gridcolor: GRID, zeroline: false, ticks: "outside", ticklen: 3, tickcolor: "#c5ccd8", exponentformat: "none" };
  return Plotly.react(id, traces, {
    font: { family: "system-ui, sans-serif", size: 11, color: INK },
    margin: { l: 48, r: 8, t: 8, b: 40 },
    showlegend: false,
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger must scroll the page
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, ...yaxis },
    ...layout,
  }, {
    responsive: true, showTips: false, displaylogo: false, doubleClick: id === "map" ? "reset" : false,
    ...(id === "map" ? { modeBarButtons: [["zoomIn2d", "zoomOut2d", "pan2d", "resetScale2d", "toImage"]] } : { displayModeBar: false }),
  });
}

// On a phone the bar lies under its chart, which needs all the width.
const phone = innerWidth < 500;
const colourBar = (unit = "dB") => ({
  thickness: 10, outlinewidth: 0, xpad: 4, title: { text: unit },
  ...(phone && { orientation: "h", y: -0.17, yanchor: "top", ypad: 0, title: { text: `${unit} `, side: "right" } }),
});
const withBar = (t) => (phone ? { l: 54, r: 8, t, b: 90 } : { l: 62, r: 64, t, b: 44 });
const tag = (source, place) => ({
  text: `<b>${source.id}</b>`, showarrow: false, bgcolor: source.colour, font: { color: "white" }, ...place,
});

// Return the power of the picked sources in dB, summed over the band and averaged over the period.
function power() {
  const total = new Float64Array(data.x.length * data.y.length), covered = sum(data.covered, choice.slots);
  for (const { layer } of picked().filter((source) => source.layer && isActive(source))) {
    const share = covered && (sum(layer.bins, choice.bins) * sum(layer.slots, choice.slots)) / covered;
    layer.linear ??= Float64Array.from(layer.gains, (level) => (level === null ? 0 : 10 ** (level / 10)));
    layer.linear.forEach((gain, pixel) => (total[pixel] += share * gain));
  }
  return total.map((value) => 10 * Math.log10(value));
}

function drawMap() {
  const levels = power(), sorted = levels.filter(Number.isFinite).sort(), width = data.x.length;
  const active = picked().filter(isActive), traces = [], streets = data.tiles.length > 0;
  const route = choice.source?.route ?? data.route, coloraxis = { colorscale: "Viridis", colorbar: colourBar() };
  if (sorted.length) {
    const z = data.y.map((_, row) => Array.from(levels.slice(row * width, (row + 1) * width)));
    traces.push({ type: "heatmap", x: data.x, y: data.y, z, coloraxis: "coloraxis", zsmooth: "best", opacity: streets ? 0.5 : 1, hovertemplate: "%{z:.1f} dB<extra></extra>" });
    // The few pixels on a source would take half of the colours.
    const cmax = sorted[Math.floor(0.995 * sorted.length)];
    if (!route) Object.assign(coloraxis, { cmax, cmin: Math.max(sorted[0], cmax - MAP_RANGE_DB) });
  }
  const key = { mode: "markers", showlegend: true };
  if (route) {
    const marker = { color: route.levels, coloraxis: "coloraxis", size: 7, line: { color: "white", width: route.x.length > 300 ? 0.3 : 1 } };
    traces.push({ mode: "markers", x: route.x, y: route.y, marker, hovertemplate: "Measured: %{marker.color} dB<extra></extra>" });
  }
  for (const [bad, name, color] of data.sensors ? [[false, "Sensor", "white"], [true, "Badly explained", "#ff3b30"]] : []) {
    const [x, y, hovertext] = ["x", "y", "names"].map((part) => data.sensors[part].filter((_, n) => data.sensors.bad[n] === bad));
    traces.push({ ...key, name, x, y, hovertext, hoverinfo: "text", marker: { symbol: "triangle-up", size: 10, color, line: { color: INK, width: 1 } } });
  }
  // A source that moves is shown where the chosen period leaves it. Only its last place has a region.
  const track = (source) => source.track?.filter(([cell]) => cell >= choice.slots[0] && cell < choice.slots[1]) ?? [];
  const place = (source) => track(source).at(-1)?.slice(1) ?? source.position;
  const settled = active.filter((source) => track(source).at(-1) === source.track?.at(-1));
  const crowded = active.length > MOST_LABELS, region = (source) => source.region;
  if (!crowded) traces.push(...lines(settled, region, { line: { color: "white", width: 3.6 }, opacity: 0.55 }));
  traces.push(...lines(settled, region, { opacity: crowded ? 0.45 : 1 }));
  traces.push(...lines(active.filter((source) => source.track), (source) => [1, 2].map((k) => track(source).map((at) => at[k])), { mode: "lines+markers" }));
  const sites = new Map();
  for (const source of active) sites.set(`${place(source)}`, [...(sites.get(`${place(source)}`) ?? []), source]);
  const groups = [...sites.values()], few = groups.length <= MOST_LABELS;
  traces.push({
    ...key, name: "Source, 90% region", hoverinfo: "text",
    x: groups.map(([first]) => place(first)[0]), y: groups.map(([first]) => place(first)[1]),
    customdata: groups.map(([first]) => sources.indexOf(first)),
    hovertext: groups.map((group) => group.slice(0, 12).map((source) => source.name).join("<br>")),
    marker: { size: few ? 13 : 8, color: groups.map(([first]) => first.colour), line: { color: "white", width: few ? 2 : 1 } },
  });
  const annotations = (few ? groups : []).map(([first, ...others]) => tag(first, {
    x: place(first)[0], y: place(first)[1], xanchor: "left", xshift: 8, yshift: 11,
    ...(others.length && { text: `<b>${first.id}</b> and ${others.length} more` }),
  }));
  const mapped = active.filter((source) => source.layer);
  const who = (some) => (some.length === 1 ? `source ${some[0].id}` : `${some.length} sources`);
  $("showing").textContent = !active.length ? (choice.source ? `Source ${choice.source.id} is not on in this band and time.` : "No source is on in this band and time.")
    : sorted.length ? `Mean power of ${who(mapped)} in the chosen band and time.` : `Showing ${who(active)}.`;
  const [xaxis, yaxis] = [0, 1].map((k) => ({ title: { text: data.axisTitles[k] }, range: data.extent.slice(2 * k, 2 * k + 2), constrain: "domain", automargin: false, showgrid: !streets }));
  return plot("map", traces.map((trace) => ({ showlegend: false, ...trace })), {
    xaxis, yaxis: { ...yaxis, scaleanchor: "x" }, coloraxis, annotations, images: data.tiles, uirevision: "keep the zoom",
    margin: { ...withBar(phone ? 52 : 28), autoexpand: false },
    showlegend: true, legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemclick: false, itemdoubleclick: false },
  });
}

function drawWaterfall() {
  const across = grouped(bins, choice.bins, $("waterfall").clientWidth - 150);
  const down = grouped(slots, choice.slots, $("waterfall").clientHeight - 100);
  const z = down.pool(data.waterfall.map((row) => across.pool(row)), (a, b) => a.map((level, k) => higher(level, b[k])));
  const active = picked().filter(isActive), crowded = active.length > MOST_LABELS, [zmin, zmax] = data.levelRange;
  // An outline stands off a little, so that it hides no narrow carrier or short burst.
  const around = (axis, range, shown) => {
    const [low, high] = shown.map((cell) => axis.edges[cell]);
    return range.map((cell, k) => toPlot(axis, Math.min(Math.max(axis.edges[cell] + (k - 0.5) * 0.012 * (high - low), low), high)));
  };
  const boxes = (source) => {
    const [left, right] = around(bins, source.band, choice.bins), times = spans(source).filter(([from, to]) => to > choice.slots[0] && from < choice.slots[1]).map((span) => around(slots, span, choice.slots));
    return [times.flatMap(() => [left, right, right, left, left, null]), times.flatMap(([a, b]) => [a, a, b, b, a, null])];
  };
  const marks = data.unexplained.filter(([band, period]) => band[1] > choice.bins[0] && band[0] < choice.bins[1] && period[1] > choice.slots[0] && period[0] < choice.slots[1])
    .map(([band, period]) => [around(bins, band, choice.bins), around(slots, period, choice.slots)]);
  const unexplained = {
    name: "unexplained", mode: "lines", hoverinfo: "skip", fill: "toself", fillcolor: "rgba(255, 0, 0, 0.6)", line: { color: "#fff", width: 2, dash: "dot" },
    x: marks.flatMap(([[a, b]]) => [a, b, b, a, a, null]), y: marks.flatMap(([, [a, b]]) => [a, a, b, b, a, null]),
  };
  $("unexplained").hidden = !data.unexplained.length;
  const centre = ({ band }) => middle(bins, Math.max(band[0], choice.bins[0]), Math.min(band[1], choice.bins[1]));
  const yaxis = plotAxis(slots, choice.slots.toReversed());
  // The heading has the date, which would take a quarter of a phone's width here.
  if (slots.kind === "date") yaxis.tickformatstops = [[999, "%M:%S.%L"], [59e3, "%H:%M:%S"], [36e5, "%H:%M"], [864e5 - 1, "%-d %b\n%H:%M"]]
    .map(([longest, value]) => ({ dtickrange: [null, longest], value }));
  return plot("waterfall", [
    { type: "heatmap", x: across.edges, y: down.edges, z, zmin, zmax, colorscale: [[0, "#0b1026"], [0.35, "#27477f"], [0.7, "#8fb4d6"], [1, "#fffbe6"]], colorbar: colourBar(), hoverongaps: false, hovertemplate: "%{x}<br>%{y}<br>%{z:.1f} dB<extra></extra>" },
    ...(crowded ? [] : lines(active, boxes)),
    ...(marks.length ? [unexplained] : []),
  ], {
    xaxis: { ...plotAxis(bins, choice.bins), showgrid: false }, yaxis: { ...yaxis, showgrid: false }, plot_bgcolor: "#8a8a8a", margin: withBar(24),
    annotations: active.map((source) => tag(source, {
      x: centre(source), y: 1, yref: "paper", yanchor: "bottom", yshift: 2, name: `${sources.indexOf(source)}`, captureevents: true,
      ...(crowded && { text: "▼", bgcolor: null, borderpad: 0, font: { color: source.colour, size: 9 }, hovertext: source.name }),
    })),
  });
}

function drawSpectra() {
  const x = bins.edges.slice(1).map((_, cell) => middle(bins, cell, cell + 1));
  const measured = data.waterfall.slice(...choice.slots).reduce((a, b) => a.map((level, k) => higher(level, b[k])));
  const known = measured.filter((level) => level !== null), dots = bins.kind === "count" || x.length < 8;
  const peaks = picked().map((source) => source.spectrum.reduce(higher)).filter((level) => level !== null);
  const range = [Math.min(...known, ...peaks, data.levelRange[1]) - 8, Math.max(...known, ...peaks, data.levelRange[0]) + 3];
  // A spectrum falls to the foot of the chart beside its last bins, so that one bin is a spike.
  const feet = (levels) => levels.map((level, k) => level ?? (!dots && (levels[k - 1] ?? levels[k + 1] ?? null) !== null ? range[0] - 1 : null));
  return plot("spectra", [
    { x, y: measured, mode: dots ? "markers" : "lines", line: { color: "#aab2c0", width: 3 }, marker: { color: "#aab2c0", size: 14 }, hovertemplate: "%{x}<br>Measured: %{y:.1f} dB<extra></extra>" },
    ...lines(picked(), (source) => [x, feet(source.spectrum)], { mode: dots ? "markers" : "lines" }),
  ], { xaxis: plotAxis(bins, choice.bins), yaxis: { title: { text: "Level (dB)" }, range, fixedrange: true } });
}

function drawActivity() {
  const shown = picked(), across = grouped(slots, choice.slots, $("activity").clientWidth - 80), count = colours.length;
  const z = shown.map((source) => across.pool(source.on).map((on) => (on ? colours.indexOf(source.colour) : null)));
  const labelled = [...shown.keys()].filter((lane) => lane % Math.ceil(shown.length / 12) === 0);
  return plot("activity", [{
    type: "heatmap", x: across.edges, y: [...Array(shown.length + 1).keys()].map((lane) => lane - 0.5), z, zmin: 0, zmax: count - 1, showscale: false,
    colorscale: colours.map((colour, k) => [k / (count - 1), colour]), ygap: Math.floor(60 / Math.max(shown.length, 3)),
    hoverongaps: false, hovertemplate: "%{x}<extra></extra>",
  }], {
    xaxis: plotAxis(slots, choice.slots),
    yaxis: { title: { text: "Source" }, range: [Math.max(shown.length, 3) - 0.5, -0.5], tickvals: labelled, ticktext: labelled.map((lane) => `${shown[lane].id}`), fixedrange: true, showgrid: false },
  });
}

function drawOccupancy() {
  const { hours, percent } = data.occupancy, across = grouped(bins, choice.bins, $("occupancy").clientWidth - 150);
  const yaxis = { ...plotAxis(hours, whole(hours).toReversed()), fixedrange: true, showgrid: false };
  if (hours.kind !== "date") yaxis.visible = false;
  else if (hours.edges.at(-1) - hours.edges[0] <= 6 * 36e5) Object.assign(yaxis, { tickvals: hours.edges.map((at) => toPlot(hours, at)), ticktext: null, tickformat: "%H:%M" });
  return plot("occupancy", [{
    type: "heatmap", x: across.edges, y: hours.edges.map((at) => toPlot(hours, at)), z: percent.map((row) => across.pool(row)), zmin: 0, zmax: 100,
    colorscale: [[0, "#f7f9fc"], [0.1, "#ffe49a"], [0.5, "#f0592b"], [1, "#5c0a2e"]], colorbar: colourBar("%"), hoverongaps: false, hovertemplate: "%{x}<br>%{z:.1f}%<extra></extra>",
  }], { xaxis: { ...plotAxis(bins, choice.bins), showgrid: false }, yaxis, plot_bgcolor: "#8a8a8a", margin: withBar(8) });
}

async function draw() {
  const index = sources.indexOf(choice.source);
  $("source").value = index < 0 ? "" : index;
  for (const row of document.querySelectorAll("[data-source]")) row.classList.toggle("chosen", +row.dataset.source === index);
  for (const name of ["bins", "slots"]) {
    $(name).querySelector("output").textContent = inWords(data[name], choice[name]);
    $(name).querySelectorAll("input").forEach((slider, k) => (slider.value = choice[name][k]));
  }
  await Promise.all([drawMap(), drawWaterfall(), drawSpectra(), drawActivity(), data.occupancy && drawOccupancy()]);
  document.querySelector("main").ariaBusy = frame !== null;
}

let frame = null;
function choose(change) {
  Object.assign(choice, change);
  document.querySelector("main").ariaBusy = true;
  frame ??= requestAnimationFrame(() => { frame = null; draw(); });
}
const toggle = (source) => choose({ source: source === choice.source ? null : source });
const showAll = () => choose({ source: null, bins: whole(bins), slots: whole(slots) });

function loudestAt(bin, slot) {
  const there = sources.filter(({ uses, on }) => uses[bin] && (slot === null || on[slot]));
  return there.sort((a, b) => (b.spectrum[bin] ?? -1e9) - (a.spectrum[bin] ?? -1e9))[0];
}

// A drawn cell may be several of the data's, and a pointer may miss a narrow signal by a little.
function sourceNear({ x, y }, timed) {
  const near = (name, value) => {
    const cell = cellAt(data[name], value), reach = Math.floor((choice[name][1] - choice[name][0]) / 100);
    return [...Array(2 * reach + 1).keys()].map((k) => cell + (k % 2 ? -(k + 1) / 2 : k / 2));
  };
  for (const slot of timed ? near("slots", y) : [null]) {
    for (const bin of near("bins", x)) if (loudestAt(bin, slot)) return loudestAt(bin, slot);
  }
  return null;
}

await draw();
$("source").onchange = ({ target }) => choose({ source: sources[target.value] ?? null });
$("all").onclick = showAll;
onresize = () => choose({});
for (const row of document.querySelectorAll("[data-source]")) row.onclick = () => toggle(sources[row.dataset.source]);
for (const name of ["bins", "slots"]) {
  const last = whole(data[name])[1];
  $(name).querySelectorAll("input").forEach((slider, k) => {
    Object.assign(slider, { max: last, value: k * last, disabled: last === 1 });
    slider.oninput = () => { // one end pushes the other along
      const [from, to] = choice[name], at = Math.min(Math.max(+slider.value, k), last - 1 + k);
      choose({ [name]: k ? [Math.min(from, at - 1), at] : [at, Math.max(to, at + 1)] });
    };
  });
}
$("map").on("plotly_click", ({ points: [point] }) => point.customdata !== undefined && toggle(sources[point.customdata]));
$("waterfall").on("plotly_click", ({ points: [point] }) => choose({ source: sourceNear(point, true) }));
$("waterfall").on("plotly_clickannotation", ({ annotation }) => toggle(sources[annotation.name]));
$("spectra").on("plotly_click", ({ points: [point] }) => choose({ source: sourceNear(point, false) }));
$("activity").on("plotly_click", ({ points: [point] }) => toggle(picked()[Math.round(point.y)]));
for (const [id, axes] of Object.entries({ waterfall: { x: "bins", y: "slots" }, spectra: { x: "bins" }, activity: { x: "slots" }, ...(data.occupancy && { occupancy: { x: "bins" } }) })) {
  $(id).on("plotly_doubleclick", showAll);
  $(id).on("plotly_relayout", (change) => {
    for (const [letter, name] of Object.entries(axes)) {
      if (!Object.keys(change).some((key) => key.startsWith(`${letter}axis.range`))) continue;
      const cells = $(id).layout[`${letter}axis`].range.map((value) => cellAt(data[name], value));
      choose({ [name]: [Math.min(...cells), Math.max(...cells) + 1] });
    }
  });
}
