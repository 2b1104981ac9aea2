// What all charts share.
const INK = "#1b2433", GRID = "#edf0f4", FONT = "system-ui, sans-serif", CROWD = 24;
const byFinger = matchMedia("(pointer: coarse)").matches;
const isPhone = () => innerWidth < 500;

// Plotly reads tags and entities in its labels.
const literal = (words) => words.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
// Addresses differ at their ends, so a long name loses its middle.
function shortened(words, most = 20) {
  const letters = [...words];
  return letters.length > most ? `${letters.slice(0, most / 2 - 1).join("")}…${letters.slice(-most / 2).join("")}` : words;
}

// Cells under a pixel wide give way to even strips, or the browser would drop short bursts.
function grouped(axis, [from, to], pixels) {
  const cells = axis.edges.slice(from, to + 1), count = Math.ceil(Math.max(pixels, 50) / 1.5);
  const width = (cells.at(-1) - cells[0]) / count;
  const roomy = cells.every((at, k) => !k || at - cells[k - 1] >= width);
  const edges = roomy ? cells : Array.from({ length: count + 1 }, (_, k) => cells[0] + k * width);
  const touched = edges.slice(1).map((stop, k) =>
    [from + cells.findLastIndex((at) => at <= edges[k]), Math.min(from + cells.findLastIndex((at) => at < stop) + 1, to)]);
  return {
    edges: edges.map((at) => toPlot(axis, at)),
    pool: (values, join = higher) => touched.map((range) => values.slice(...range).reduce(join)),
    cellsAt: (value) => touched[clamp(edges.findLastIndex((at) => at <= value), 0, touched.length - 1)],
  };
}

// Draw a line for each site or source, in one trace for each colour: hundreds of traces are slow.
function lines(some, path, { line, ...style } = {}) {
  return colours.flatMap((color) => {
    const paths = some.filter((each) => each.colour === color).map(path);
    const [x, y] = [0, 1].map((k) => paths.flatMap((each) => [...each[k], null]));
    return paths.length ? { x, y, mode: "lines", hoverinfo: "skip", line: { color, width: 2, ...line }, marker: { color, size: 6 }, ...style } : [];
  });
}

function plotAxis(axis, range, { short = false } = {}) {
  const drawn = { title: { text: axis.title }, range: range.map((cell) => edge(axis, cell)), type: axis.kind === "date" ? "date" : "linear" };
  const [low, high] = range.map((cell) => axis.edges[cell]).sort((a, b) => a - b);
  if (axis.kind === "count" && high - low < 8) Object.assign(drawn, { tick0: 0, dtick: 1 });
  if (axis.kind !== "count" && axis.edges.length === 2) {
    Object.assign(drawn, { tickvals: [middle(axis, 0, 1)], ticktext: [inWords(axis, [0, 1])] });
  }
  if (axis.names) {
    const every = Math.ceil((high - low) / (isPhone() ? CROWD / 2 : CROWD));
    const tickvals = [...axis.names.keys()].filter((k) => k > low && k < high && k % every === 0);
    Object.assign(drawn, { title: { text: "" }, tickvals, ticktext: tickvals.map((k) => literal(shortened(axis.names[k], 14))) });
  }
  if (axis.kind === "date") {
    const day = axis.dateless ? (hasDays(axis) ? "day %-j" : "") : "%-d %b";
    drawn.hoverformat = `${axis.dateless ? day : "%Y-%m-%d"} %H:%M:%S`.trim();
    // The heading has the date, which would take a quarter of a phone's width on an upright axis.
    const formats = [[999, "%M:%S.%L"], [59e3, "%H:%M:%S"], [36e5, "%H:%M"], [DAY - 1, day ? `${day}\n%H:%M` : "%H:%M"], ...(axis.dateless ? [[null, day]] : [])];
    if (short || axis.dateless) drawn.tickformatstops = formats.map(([longest, value]) => ({ dtickrange: [null, longest], value }));
  }
  return drawn;
}

function plot(id, traces, { xaxis, yaxis, ...layout }, config = { displayModeBar: false }) {
  const axis = { automargin: true, gridcolor: GRID, zeroline: false, ticks: "outside", ticklen: 3, tickcolor: "#c5ccd8", exponentformat: "none", fixedrange: id !== "map" };
  return Plotly.react(id, traces, {
    font: { family: FONT, size: 11, color: INK },
    margin: { l: 48, r: 8, t: 8, b: 40 },
    showlegend: false,
    dragmode: false,
    hovermode: byFinger && id === "waterfall" ? false : "closest", // the tip would stay over the signal
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, ...yaxis },
    ...layout,
  }, { responsive: true, showTips: false, displaylogo: false, doubleClick: false, ...config });
}

// On a phone the bar lies under its chart, which needs all the width.
const colourBar = (unit = "dB") => ({
  thickness: 10, outlinewidth: 0, xpad: 4, title: { text: unit },
  ...(isPhone() && { orientation: "h", yref: "container", y: 0.01, yanchor: "bottom", ypad: 2, title: { text: `${unit} `, side: "right" } }),
});
const withBar = (t) => (isPhone() ? { l: 54, r: 8, t, b: 88 } : { l: 62, r: 64, t, b: 44 });
