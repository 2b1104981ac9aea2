// What a tap or a drag on a chart chooses.
const SIGNAL_DB = 3; // over the noise
const EXPLAINED_DB = 6; // by which a reading may pass the skirt of a source's spectrum
const reachOf = (event) => (isFinger(event) ? 12 : 4); // pixels
const isSignal = ({ level }) => level !== null && level > data.quiet + SIGNAL_DB;
const cellsOf = ([from, to]) => Array.from({ length: to - from }, (_, k) => from + k);
const isInside = ({ x, y, width, height }) => x >= 0 && x <= width && y >= 0 && y <= height;

function valueAt(name, share) {
  const [low, high] = choice[name].map((cell) => data[name].edges[cell]);
  return low + clamp(share, 0, 1 - 1e-9) * (high - low);
}

// Return the source that accounts for the level in a bin, in one slot or (null) in any.
// A label or a route's source has its bin also between its readings.
function sourceAt({ bin, slot, level }) {
  const explains = ({ uses, spectrum }) => uses[bin] || (spectrum[bin] !== null && isSignal({ level }) && level < spectrum[bin] + EXPLAINED_DB);
  const there = sources.filter((source) => explains(source) && (bins.names || data.route || (slot === null ? inPeriod(source) : source.on[slot])));
  return greatest(there, ({ uses, spectrum }) => 1000 * uses[bin] + spectrum[bin]);
}

// A pointer may miss a narrow signal by a little, so the nearest within its reach is meant.
// If no source explains that one, it is a miss: the next would be some other transmitter.
// A drawn strip holds several cells. It means the loudest, unless that is only the skirt of a neighbour.
function pickNearest(offsets, cellsAtOffset) {
  for (const offset of offsets.sort((a, b) => Math.hypot(...a) - Math.hypot(...b))) {
    const cells = cellsAtOffset(offset), cell = loudest(cells), source = sourceAt(cell);
    const stray = !source?.uses[cell.bin] && loudest(cells.filter((each) => isSignal(each) && !sourceAt(each)));
    if (stray) return miss(stray);
    if (source) return pick(source.site, source);
    if (bins.names) break;
  }
  return miss(loudest(cellsAtOffset([0, 0])));
}
const miss = (cell) => choose({ wanted: everything().wanted, miss: cell });
const loudest = (cells) => greatest(cells, ({ level }) => level ?? -Infinity);

function tapWaterfall(event) {
  const at = inChart("waterfall", event), reach = reachOf(event);
  if (at.y < 2) return tapAboveWaterfall(event, at);
  if (!isInside(at)) return;
  const { across, down } = waterfallStrips(), steps = cellsOf([-reach, reach + 1]);
  pickNearest(steps.flatMap((x) => steps.map((y) => [x, y])), ([x, y]) =>
    cellsOf(down.cellsAt(valueAt("slots", (at.y + y) / at.height))).flatMap((slot) =>
      cellsOf(across.cellsAt(valueAt("bins", (at.x + x) / at.width))).map((bin) => ({ bin, slot, level: data.waterfall[slot][bin] }))));
}

function tapAboveWaterfall(event, at) {
  const tagged = [...$("waterfall").querySelectorAll(".annotation")].find((each) => {
    const { left, right, top, bottom } = each.getBoundingClientRect();
    return event.clientX >= left && event.clientX <= right && event.clientY >= top && event.clientY <= bottom;
  });
  if (tagged) return toggleSource(sources[$("waterfall").layout.annotations[tagged.dataset.index].name]);
  const gap = (source) => Math.abs(at.width * shareOf("bins", centreOf(source)) - at.x);
  const nearest = greatest(family().filter(isActive), (source) => -gap(source));
  if (nearest && gap(nearest) <= reachOf(event) + 1) toggleSource(nearest);
}

function tapSpectra(event) {
  const at = inChart("spectra", event), reach = reachOf(event), peaks = measuredPeaks(), across = grouped(bins, choice.bins, at.width);
  if (!isInside(at)) return;
  pickNearest(cellsOf([-reach, reach + 1]).map((x) => [x, 0]), ([x]) =>
    cellsOf(across.cellsAt(valueAt("bins", (at.x + x) / at.width))).map((bin) => ({ bin, slot: null, level: peaks[bin] })));
}

function tapActivity(event) {
  const { y, height } = inChart("activity", event), shown = lanes(), lane = shown[Math.floor((y / height) * Math.max(shown.length, 3))];
  if (lane) (lane.sources ? toggleSite : toggleSource)(lane);
}

// Return the site whose name or dot is under a pointer.
function markAt(event) {
  const at = { ...inChart("map", event), width: 0, height: 0 }, gap = ({ x, y }) => Math.hypot(x - at.x, y - at.y);
  const nearest = greatest(onMap.marks, (mark) => -gap(mark));
  return onMap.tags.find((box) => overlap(box, at))?.mark ?? (nearest && gap(nearest) <= reachOf(event) + 6 ? nearest : null);
}

function tapMap(event) {
  const mark = markAt(event);
  $("map").classList.toggle("pointed", !!mark); // or a tap would leave the name of a sensor beside it
  if (mark) toggleSite(mark.site);
}

// Return the shares of each axis that a drag covers. One that is nearly level or upright leaves the other axis whole.
function dragged(id, axes, ...ends) {
  const [a, b] = ends.map((event) => inChart(id, event)), least = 2 * reachOf(ends[0]);
  const [x, y] = [["x", a.width], ["y", a.height]].map(([k, size]) =>
    (axes[k] && Math.abs(a[k] - b[k]) >= least ? [a[k], b[k]].map((pixel) => clamp(pixel / size, 0, 1)).sort((p, q) => p - q) : null));
  return { ...a, x, y };
}

function listenTo(id, tap, axes = null) {
  let last = null;
  // Two clicks with another between them are no double click.
  addEventListener("pointerdown", (event) => $(id).contains(event.target) || (last = null), true);
  onGesture($(id), {
    tap(event) {
      const twice = !isFinger(event) && last && event.timeStamp - last.timeStamp < 350 && Math.hypot(event.clientX - last.clientX, event.clientY - last.clientY) < 3;
      last = event;
      if (twice) showAll();
      else tap?.(event);
    },
    ...(axes && {
      drag(start, now) {
        const { x, y, left, top, width, height } = dragged(id, axes, start, now), [x0, x1] = x ?? [0, 1], [y0, y1] = y ?? [0, 1];
        $("box").hidden = !x && !y;
        $("box").style.cssText = `left:${left + x0 * width}px;top:${top + y0 * height}px;width:${(x1 - x0) * width}px;height:${(y1 - y0) * height}px`;
      },
      drop(start, stop) {
        const box = dragged(id, axes, start, stop), change = {};
        for (const [k, name] of Object.entries(axes).filter(([each]) => box[each]?.[0] < box[each]?.[1])) {
          change[name] = box[k].map((share, end) => cellAt(data[name], valueAt(name, share)) + end);
        }
        // A new band asks what is there, whatever was chosen before.
        choose({ ...change, ...(change.bins && { wanted: everything().wanted, miss: null }) });
      },
      end: () => ($("box").hidden = true),
    }),
  });
}

function listenToCharts() {
  listenTo("map", tapMap);
  listenTo("waterfall", tapWaterfall, { x: "bins", y: "slots" });
  claimSlantedDrags($("waterfall"));
  listenTo("spectra", tapSpectra, { x: "bins" });
  listenTo("activity", tapActivity, { x: "slots" });
  if (data.occupancy) listenTo("occupancy", null, { x: "bins" });
  $("map").onpointermove = (event) => isFinger(event) || showTip(event.buttons ? null : markAt(event), event);
  $("map").onpointerleave = $("map").onpointerdown = (event) => isFinger(event) || showTip(null);
  $("map").on("plotly_relayout", keepView);
}
