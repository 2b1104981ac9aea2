// The charts of frequency and time: the waterfall, spectra, activity and occupancy.
const waterfallStrips = () => ({
  across: grouped(bins, choice.bins, $("waterfall").clientWidth - (isPhone() ? 70 : 150)),
  down: grouped(slots, choice.slots, $("waterfall").clientHeight - 100),
});
// A tip gives the unit of a frequency, and the name of a label that has no tick.
const binNames = bins.names && bins.edges.slice(1).map((_, cell) => literal(shortened(cellInWords(bins, cell), 40)));
const BIN_TIP = binNames ? "%{text}" : withUnit(bins, "%{x}");
const centreOf = ({ band }) => (bins.edges[Math.max(band[0], choice.bins[0])] + bins.edges[Math.min(band[1], choice.bins[1])]) / 2;
const shareOf = (name, value) => {
  const [low, high] = choice[name].map((cell) => data[name].edges[cell]);
  return (value - low) / (high - low);
};

// Return the spans in which a source is on, bridging pauses too short to see between two outlines.
function spans(source) {
  const found = [], { edges } = slots, pause = (edges[choice.slots[1]] - edges[choice.slots[0]]) / 80;
  source.on.forEach((on, cell) => {
    if (on && found.length && edges[cell] - edges[found.at(-1)[1]] <= pause) found.at(-1)[1] = cell + 1;
    else if (on) found.push([cell, cell + 1]);
  });
  return found;
}

// Return the outlines of a band in some periods. They stand off a little, to hide no narrow carrier or short burst.
function boxes(band, periods) {
  const meets = (name, [from, to]) => to > choice[name][0] && from < choice[name][1];
  const around = (name, range, share) => {
    const axis = data[name], [low, high] = choice[name].map((cell) => axis.edges[cell]);
    return range.map((cell, k) => toPlot(axis, clamp(axis.edges[cell] + (k - 0.5) * share * (high - low), low, high)));
  };
  const [left, right] = around("bins", band, bins.names && band[1] - band[0] > (choice.bins[1] - choice.bins[0]) / CROWD ? -0.012 : 0.012);
  const times = periods.filter((period) => meets("bins", band) && meets("slots", period)).map((period) => around("slots", period, 0.012));
  return [times.flatMap(() => [left, right, right, left, left, null]), times.flatMap(([a, b]) => [a, a, b, b, a, null])];
}

// Number the sources above the waterfall if all the numbers fit, and else only the chosen one.
function sourceTags(active) {
  if (bins.names && !choice.source) return [];
  const width = $("waterfall").clientWidth - (isPhone() ? 70 : 130), words = (source) => (bins.names ? shortened(source.name) : `${source.id}`);
  const tags = active.map((source) => ({ source, x: width * shareOf("bins", centreOf(source)), y: 0, width: tagWidth(words(source)), height: 1 }));
  const rows = [[], []];
  const fit = tags.length <= CROWD && tags.sort((a, b) => a.x - b.x).every((box) => rows.find((row) => !row.some((other) => overlap(box, other)))?.push(box));
  return (fit ? rows : [tags.filter(({ source }) => source === choice.source)]).flatMap((row, level) => row.map(({ source }) =>
    tag(words(source), source.colour, {
      x: centreOf(source), y: 1, yref: "paper", yanchor: "bottom", yshift: 6 + TAG_HEIGHT * level, name: `${source.index}`,
      opacity: choice.source && source !== choice.source ? 0.6 : 1,
    })));
}

function drawWaterfall() {
  const { across, down } = waterfallStrips(), [zmin, zmax] = data.levelRange;
  const z = down.pool(data.waterfall.map((row) => across.pool(row)), (a, b) => a.map((level, k) => higher(level, b[k])));
  const names = binNames && across.pool(binNames, (a, b) => `${a}<br>${b}`);
  const active = family().filter(isActive), around = (source) => boxes(source.band, spans(source));
  const traces = [
    { type: "heatmap", x: across.edges, y: down.edges, z, zmin, zmax, colorscale: [[0, "#0b1026"], [0.35, "#27477f"], [0.7, "#8fb4d6"], [1, "#fffbe6"]], colorbar: colourBar(), hoverongaps: false, text: names && z.map(() => names), hovertemplate: `${BIN_TIP}<br>%{y}<br>%{z:.1f} dB<extra></extra>` },
    {
      name: "pointers", mode: "markers", x: active.map(centreOf), y: active.map(() => edge(slots, choice.slots[0])), cliponaxis: false,
      marker: { symbol: "triangle-down", size: 10, color: active.map(({ colour }) => colour) },
      hoverinfo: "text", hovertext: active.map((source) => literal(withPeak(source) + (noun === "site" ? `, at ${source.site.name}` : ""))),
    },
  ];
  if (choice.site || active.length <= CROWD) traces.push(...lines(active.filter((source) => source !== choice.source), around, { name: "outlines", line: { width: choice.source ? 1.5 : 2 } }));
  if (choice.source) traces.push(...[{ color: "white", width: 5 }, { width: 2.5 }].flatMap((line) => lines([choice.source], around, { line })));
  if (choice.miss && choice.miss.slot !== null && within(choice.miss.bin, choice.bins) && within(choice.miss.slot, choice.slots)) {
    const [x, y] = [[bins, choice.miss.bin], [slots, choice.miss.slot]].map(([axis, cell]) => [middle(axis, cell, cell + 1)]);
    traces.push({ mode: "markers", x, y, hoverinfo: "skip", marker: { symbol: "x", size: 13, color: "#ff3b30", line: { color: "white", width: 1.5 } } });
  }
  if (data.unexplained.length) {
    const marks = data.unexplained.map(([band, period]) => boxes(band, [period])), [x, y] = [0, 1].map((k) => marks.flatMap((mark) => mark[k]));
    traces.push({ name: "unexplained", x, y, mode: "lines", hoverinfo: "skip", fill: "toself", fillcolor: "rgba(255, 0, 0, 0.6)", line: { color: "#fff", width: 2, dash: "dot" } });
  }
  $("unexplained").hidden = !data.unexplained.length;
  return plot("waterfall", traces, {
    xaxis: { ...plotAxis(bins, choice.bins), showgrid: false }, yaxis: { ...plotAxis(slots, choice.slots.toReversed(), { short: true }), showgrid: false },
    plot_bgcolor: "#8a8a8a", margin: withBar(44), annotations: sourceTags(active),
  });
}

const measuredPeaks = () => data.waterfall.slice(...choice.slots).reduce((a, b) => a.map((level, k) => higher(level, b[k])));

function drawSpectra() {
  const x = bins.edges.slice(1).map((_, cell) => middle(bins, cell, cell + 1)), measured = measuredPeaks();
  const known = measured.filter((level) => level !== null), dots = bins.kind === "count" || x.length < 8, mode = dots ? "markers" : "lines";
  const shown = family().filter(isActive), peaks = shown.map((source) => source.spectrum.reduce(higher)).filter((level) => level !== null);
  const range = [Math.min(...known, ...peaks, data.levelRange[1]) - 8, Math.max(...known, ...peaks, data.levelRange[0]) + 3];
  // A spectrum falls to the foot of the chart beside its last bins, so that one bin is a spike.
  const curve = ({ spectrum }) => {
    const levels = spectrum.map((level, k) => level ?? (!dots && (spectrum[k - 1] ?? spectrum[k + 1] ?? null) !== null ? range[0] - 1 : null));
    const kept = (_, k) => levels[k] !== null || (levels[k - 1] ?? null) !== null;
    return [x.filter(kept), levels.filter(kept)];
  };
  return plot("spectra", [
    { x, y: measured, mode, line: { color: "#aab2c0", width: 3 }, marker: { color: "#aab2c0", size: x.length > 100 ? 6 : 14 }, text: binNames, hovertemplate: `${BIN_TIP}<br>Measured: %{y:.1f} dB<extra></extra>` },
    ...lines(shown.filter((source) => source !== choice.source), curve, { mode, line: { width: choice.source ? 1 : 2 } }),
    ...lines(choice.source ? [choice.source] : [], curve, { mode, line: { width: 3.5 } }),
  ], { xaxis: plotAxis(bins, choice.bins), yaxis: { title: { text: "Level (dB)" }, range } });
}

// There is a lane for each site or, once one is chosen, for each of its sources.
const lanes = () => choice.site?.sources ?? activeSites();

function drawActivity() {
  const shown = lanes(), across = grouped(slots, choice.slots, $("activity").clientWidth - 80), count = colours.length;
  const z = shown.map((lane) => {
    const own = (lane.sources?.filter(inBand) ?? [lane]).map((source) => across.pool(source.on));
    const shade = choice.source && lane !== choice.source ? count : colours.indexOf(lane.colour);
    return own[0].map((_, k) => (own.some((on) => on[k]) ? shade : null));
  });
  const every = Math.ceil(shown.length / 14), chosen = Math.max(shown.indexOf(choice.source), 0);
  const labelled = [...shown.keys()].filter((lane) => (lane - chosen) % every === 0);
  return plot("activity", [{
    type: "heatmap", x: across.edges, y: [...Array(shown.length + 1).keys()].map((lane) => lane - 0.5), z, zmin: 0, zmax: count, showscale: false,
    colorscale: [...colours, "#b9c1cd"].map((colour, k) => [k / count, colour]), ygap: Math.floor(60 / Math.max(shown.length, 3)),
    hoverongaps: false, hovertemplate: "%{x}<extra></extra>",
  }], {
    xaxis: plotAxis(slots, choice.slots),
    yaxis: { range: [Math.max(shown.length, 3) - 0.5, -0.5], tickvals: labelled, ticktext: labelled.map((lane) => literal(shortened(shown[lane].name, 14))), showgrid: false },
  });
}

function drawOccupancy() {
  const { hours, percent } = data.occupancy, across = grouped(bins, choice.bins, $("occupancy").clientWidth - 150);
  const yaxis = { ...plotAxis(hours, whole(hours).toReversed()), showgrid: false };
  if (hours.kind !== "date") yaxis.visible = false;
  else if (hours.edges.at(-1) - hours.edges[0] <= 6 * 36e5) Object.assign(yaxis, { tickvals: hours.edges.map((at) => toPlot(hours, at)), ticktext: null, tickformat: "%H:%M", tickformatstops: [] });
  return plot("occupancy", [{
    type: "heatmap", x: across.edges, y: hours.edges.map((at) => toPlot(hours, at)), z: percent.map((row) => across.pool(row)), zmin: 0, zmax: 100,
    colorscale: [[0, "#f7f9fc"], [0.1, "#ffe49a"], [0.5, "#f0592b"], [1, "#5c0a2e"]], colorbar: colourBar("%"), hoverongaps: false, hovertemplate: `${withUnit(bins, "%{x}")}<br>%{z:.1f}%<extra></extra>`,
  }], { xaxis: { ...plotAxis(bins, choice.bins), showgrid: false }, yaxis, plot_bgcolor: "#8a8a8a", margin: withBar(8) });
}
