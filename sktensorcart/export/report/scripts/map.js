// The map: power, sensors or the route, and each site with its region and track.
const MAP_RANGE_DB = 60;
const MAP_CONFIG = {
  displayModeBar: true,
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", {
    name: "whole", title: "Whole map", icon: Plotly.Icons.home, click: () => choose({ view: null, dragmode: null }),
  }, "toImage"]],
};
let onMap = { marks: [], tags: [] }; // in pixels, for clicks

function outline({ x, y, region: [long, short, degrees] }) {
  const turn = (degrees * Math.PI) / 180, [cos, sin] = [Math.cos(turn), Math.sin(turn)];
  const rim = Array.from({ length: 49 }, (_, k) => [long * Math.cos((k * Math.PI) / 24), short * Math.sin((k * Math.PI) / 24)]);
  return [rim.map(([u, v]) => x + u * cos - v * sin), rim.map(([u, v]) => y + u * sin + v * cos)];
}

// A flagged sensor is often beside a site, so it is large enough to show around the dot.
function sensorTraces() {
  return [[false, "white", 10], [true, "#ff3b30", 22]].map(([bad, color, size]) => {
    const [x, y, names] = ["x", "y", "names"].map((part) => data.sensors[part].filter((_, n) => data.sensors.bad[n] === bad));
    return { mode: "markers", x, y, hovertext: names.map(literal), hoverinfo: "text", marker: { symbol: "triangle-up", size, color, line: { color: INK, width: 1 } } };
  });
}

function siteDots(marks, name, style) {
  return {
    name, mode: "markers", hoverinfo: "skip",
    x: marks.map(({ fix }) => fix.x), y: marks.map(({ fix }) => fix.y), customdata: marks.map(({ site }) => site.index),
    marker: { color: marks.map(({ colour }) => colour), ...style },
  };
}

function siteTraces(shown, others, moving) {
  const crowded = shown.length > CROWD, region = ({ fix }) => outline(fix), casing = { line: { color: "white", width: 4 }, opacity: 0.6 };
  const track = (source) => [1, 2].map((k) => source.track.filter(([cell]) => within(cell, choice.slots)).map((at) => at[k]));
  return [
    ...lines(moving, track, casing),
    ...lines(moving, track, { name: "track", ...(moving.length === 1 && { mode: "lines+markers" }) }),
    ...(crowded ? [] : [...lines(shown, region, casing), ...lines(shown, region, { name: "region", line: moving.length ? { dash: "4px,3px" } : {} })]),
    siteDots(others, "others", { size: others.length > CROWD ? 5 : 9, opacity: 0.7, line: { color: "white", width: others.length > CROWD ? 0.5 : 1 } }),
    siteDots(shown, "sites", { size: crowded ? 8 : 13, line: { color: "white", width: crowded ? 1 : 2 } }),
  ];
}

// Find the marks that are in view, in pixels, and return the annotations that name them.
function nameSites(marks, [[left, right], [bottom, top]], { l, r, t, b }) {
  const scale = Math.min(($("map").clientWidth - l - r) / (right - left), ($("map").clientHeight - t - b) / (top - bottom));
  const size = { width: scale * (right - left), height: scale * (top - bottom) };
  const inView = marks.map((mark) => ({ ...mark, words: shortened(mark.site.tag), x: scale * (mark.fix.x - left), y: scale * (top - mark.fix.y) }))
    .filter(({ x, y }) => x >= 0 && x <= size.width && y >= 0 && y <= size.height);
  const isPlain = ({ site }) => !choice.site || site === choice.site;
  onMap = { marks: inView, tags: placeTags(inView, size).filter(({ mark }) => isPlain(mark) || inView.length <= CROWD) };
  return onMap.tags.map(({ x, y, mark }) => tag(mark.words, isPlain(mark) ? mark.colour : "#ffffff", {
    x: mark.fix.x, y: mark.fix.y, ax: x - mark.x, ay: y - mark.y, showarrow: true, arrowhead: 0, arrowwidth: 1.2, arrowcolor: "white", standoff: 5,
    bordercolor: "white", opacity: isPlain(mark) ? 1 : 0.7,
  }));
}

function drawMap() {
  const active = picked().filter(isActive), mapped = active.filter(hasPower), streets = data.tiles.length > 0;
  const grid = choice.source?.layer?.closeUp ?? data.grid, width = grid.x.length;
  const levels = powerOf(mapped, grid), sorted = levels.filter(Number.isFinite).sort();
  const dots = data.route ? routeDots() : [], traces = [], coloraxis = { colorscale: "Viridis", colorbar: colourBar() };
  if (sorted.length) {
    const z = grid.y.map((_, row) => Array.from(levels.slice(row * width, (row + 1) * width)));
    traces.push({ type: "heatmap", x: grid.x, y: grid.y, z, coloraxis: "coloraxis", zsmooth: "best", opacity: streets ? 0.5 : 1, hovertemplate: "%{z:.1f} dB<extra></extra>" });
    // The few pixels on a source would take half of the colours.
    const cmax = Math.max(sorted[Math.floor(0.995 * sorted.length)], dots.at(-1)?.level ?? -Infinity);
    Object.assign(coloraxis, { cmax, cmin: Math.min(Math.max(sorted[0], cmax - MAP_RANGE_DB), dots[0]?.level ?? Infinity) });
  }
  const marks = activeSites().map((site) => ({ site, colour: site.colour, fix: fixOf(leaderOf(site)) }));
  const shown = marks.filter(({ site }) => !choice.site || site === choice.site), others = marks.filter(({ site }) => choice.site && site !== choice.site);
  const crowded = shown.length > CROWD, moving = crowded ? [] : active.filter((source) => source.track?.length > 1);
  traces.push(...(data.route ? routeTraces(dots) : sensorTraces()), ...siteTraces(shown, others, moving));

  const view = choice.view ?? [grid.extent.slice(0, 2), grid.extent.slice(2)], margin = withBar(29);
  const annotations = nameSites([...shown, ...others], view, margin);
  const unnamed = choice.site ? 0 : onMap.marks.length - onMap.tags.length;
  $("showing").textContent = [
    powerInWords(active, mapped), crowded && `Choose a ${noun} for its region${active[0].track ? " and track" : ""}.`, unnamed && `Zoom in for ${counted(unnamed, "more name")}.`,
  ].filter(Boolean).join(" ");
  const keys = {
    sensor: data.sensors, bad: data.sensors?.bad.includes(true), route: data.route, reading: data.route, rest: data.route && !isWhole(slots, choice.slots),
    site: shown.length, region: shown.length && !crowded, track: moving.length,
  };
  for (const key of $("legend").children) key.hidden = !keys[key.className];

  const [xaxis, yaxis] = view.map((range, k) => ({ title: { text: data.axisTitles[k] }, range: [...range], constrain: "domain", automargin: false, showgrid: !streets }));
  return plot("map", traces, {
    xaxis, yaxis: { ...yaxis, scaleanchor: "x" }, coloraxis, annotations, images: data.tiles, margin: { ...margin, autoexpand: false },
    dragmode: choice.dragmode ?? (byFinger ? false : "zoom"), // a finger must scroll the page
    plot_bgcolor: sorted.length || streets ? "white" : "#cfd5df", modebar: { bgcolor: "white", color: "#7b8696", activecolor: "#2563c9" },
  }, MAP_CONFIG);
}

function keepView(change) {
  if ("dragmode" in change) choice.dragmode = change.dragmode;
  const { xaxis, yaxis } = $("map").layout;
  if (Object.keys(change).some((key) => key.includes("axis.range"))) choose({ view: [[...xaxis.range], [...yaxis.range]] });
}
