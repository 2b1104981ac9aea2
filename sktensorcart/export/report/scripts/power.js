// The power on the map, and the caption that says whose it is.

// A model knows a stream's power only in its last window, and a label's only at its last place.
function hasPower(source) {
  if (!source.layer) return false;
  if (!source.layer.slots) return fixOf(source).isLast;
  const heard = source.on.some((on, cell) => on && data.covered[cell] && within(cell, choice.slots));
  return (heard || !data.isWindow) && sum(source.layer.slots, choice.slots) > 0;
}

// Return the power of some sources in dB, summed over the band and averaged over the period.
function powerOf(some, grid) {
  const total = new Float64Array(grid.x.length * grid.y.length), covered = sum(data.covered, choice.slots);
  for (const { layer } of some) {
    const own = grid.steps ? grid : layer;
    const share = layer.slots ? (sum(layer.bins, choice.bins) * sum(layer.slots, choice.slots)) / covered : 1;
    let tenths = 0;
    own.linear ??= Float64Array.from(own.steps, (step) => 10 ** ((tenths += step) / 100));
    own.linear.forEach((gain, pixel) => (total[pixel] += share * gain));
  }
  return total.map((value) => 10 * Math.log10(value));
}

function powerInWords(active, mapped) {
  if (!active.length) return sources.length ? `Nothing is on in ${CHOSEN}.` : "";
  const kind = noun === "label" ? "label" : "source", alone = !active[0].layer?.slots && !data.isWindow;
  let who = active.length === 1 ? active[0].name : counted(active.length, kind);
  if (choice.site && active.length > 1) who = `the ${who} at ${choice.site.name}`;
  const from = data.covered.findIndex(Boolean);
  const limit = data.isWindow ? `Power is known for the last window only, from ${cellInWords(slots, from)}.` : "A label's power is mapped only where it was last heard.";
  if (!mapped.length) return `Showing ${who}, without power. ${data.isWindow || active[0].track ? limit : ""}`;
  if (mapped.length < active.length) who = `${mapped.length} of the ${counted(active.length, kind)} on in this period`;
  if (data.route) return `Power of ${who}, fitted to the whole route.`;
  if (alone && !active[0].track) return `Mean power of ${who}, over all that was heard.`;
  if (alone) return `Power of ${who}. ${limit}`;
  if (data.isWindow && choice.slots[0] < from) return `Mean power of ${who}. ${limit}`;
  return `Mean power of ${who} in the chosen band and time.`;
}
