// Names on the charts, placed so that none covers another.
const TAG_HEIGHT = 18, MOST_TAGS = 40;
const ruler = Object.assign(document.createElement("canvas").getContext("2d"), { font: `bold 11px ${FONT}` });
const tagWidth = (words) => ruler.measureText(words).width + 8;

function tag(words, colour, place) {
  const [red, green, blue] = [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
  const color = 0.3 * red + 0.59 * green + 0.11 * blue > 150 ? INK : "white";
  return { text: `<b>${literal(words)}</b>`, showarrow: false, bgcolor: colour, font: { color }, ...place };
}

// A box is its middle and its size, in pixels.
const overlap = (a, b) => Math.abs(a.x - b.x) < (a.width + b.width) / 2 && Math.abs(a.y - b.y) < (a.height + b.height) / 2;

// Give each mark, in turn, the nearest free box inside the chart. Those that find none go without.
function placeTags(marks, { width, height }) {
  const placed = [], dots = marks.map(({ x, y }) => ({ x, y, width: 14, height: 14 }));
  const directions = [[1, -1], [-1, -1], [1, 1], [-1, 1], [1, 0], [-1, 0], [0, -1], [0, 1]];
  for (const [k, mark] of marks.entries()) {
    if (placed.length === MOST_TAGS) break;
    const size = { width: tagWidth(mark.words) + 2, height: TAG_HEIGHT + 2 };
    const boxes = (marks.length > CROWD ? [8, 20] : [8, 20, 36, 54, 76]).flatMap((gap) => directions.map(([right, down]) =>
      ({ ...size, x: mark.x + right * (gap + size.width / 2), y: mark.y + down * (gap * (right ? 0.5 : 1) + size.height / 2) })));
    const free = boxes.filter((box) =>
      Math.abs(2 * box.x - width) <= width - box.width && Math.abs(2 * box.y - height) <= height - box.height && !placed.some((other) => overlap(box, other)));
    // The first mark is the chosen one, if any is, and has its name even over other dots.
    const box = free.find((each) => !dots.some((dot) => overlap(each, dot))) ?? (k ? null : free[0]);
    if (box) placed.push({ ...box, mark });
  }
  return placed;
}
