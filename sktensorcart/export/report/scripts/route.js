// A route on the map: its line, and its readings in the chosen band and time.

// Return the route's line in a period. It breaks where the log jumps.
function routeLine(period) {
  const { x, y, cells } = data.route, line = { x: [], y: [] };
  const steps = x.map((_, k) => k && Math.hypot(x[k] - x[k - 1], y[k] - y[k - 1]));
  // The usual step of a receiver that mostly stands is its fixes' jitter, so without a pause the map's size counts too.
  const moves = Float64Array.from(steps.filter(Boolean)).sort(), [left, right, bottom, top] = data.grid.extent;
  const long = 10 * moves[Math.floor(0.75 * moves.length)], far = Math.max(right - left, top - bottom) / 5;
  const jumps = (k) => steps[k] > long && (steps[k] > far || cells[k] - cells[k - 1] > 1);
  for (const k of [...cells.keys()].filter((each) => within(cells[each], period))) {
    if (jumps(k)) for (const ends of Object.values(line)) ends.push(null);
    line.x.push(x[k]);
    line.y.push(y[k]);
  }
  return { ...line, mode: "lines", hoverinfo: "skip" };
}

// Return the readings of the choice, with the loud ones on top.
function routeDots() {
  const routes = !choice.site && isWhole(bins, choice.bins) ? [data.route] : picked().filter(isActive).map((source) => source.route);
  const dots = routes.flatMap(({ x, y, levels, cells }) => cells.map((cell, k) => ({ x: x[k], y: y[k], level: levels[k], cell })));
  return dots.filter(({ cell }) => within(cell, choice.slots)).sort((a, b) => a.level - b.level).slice(-2 * data.route.x.length);
}

// The readings have the map's colours, so a rim sets them off. Where they are dense, the line is that rim.
function routeTraces(dots) {
  const line = routeLine(choice.slots), dense = dots.length > 500, size = dense ? 6 : 9;
  const at = { mode: "markers", x: dots.map(({ x }) => x), y: dots.map(({ y }) => y) };
  const rest = isWhole(slots, choice.slots) ? [] : [{ ...routeLine(whole(slots)), name: "rest", line: { color: "white", width: 1.5, dash: "dot" } }];
  const rims = [["white", size + 6], [INK, size + 3]];
  return [
    ...rest,
    ...(dense ? rims : [[INK, 4.5]]).map(([color, width]) => ({ ...line, line: { color, width, simplify: false } })),
    { ...line, name: "route", line: { color: "white", width: 2 } },
    ...(dense ? [] : rims).map(([color, rim]) => ({ ...at, hoverinfo: "skip", marker: { color, size: rim } })),
    {
      ...at, name: "readings", marker: { color: dots.map(({ level }) => level), coloraxis: "coloraxis", size },
      text: dots.map(({ cell }) => cellInWords(slots, cell)), hovertemplate: "Measured: %{marker.color} dB<br>%{text}<extra></extra>",
    },
  ];
}
