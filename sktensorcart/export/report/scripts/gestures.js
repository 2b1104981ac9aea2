// Taps and drags, alike for a mouse and a finger. Plotly's own clicks fire twice for one tap.
// The style sheet leaves a finger that starts up or down to the browser, which scrolls and cancels.
function onGesture(element, { tap, drag, drop, end }) {
  let start = null, moved = false;
  const finish = () => { start = null; end?.(); };
  element.addEventListener("pointerdown", (event) => {
    if (!event.isPrimary) finish(); // a pinch
    else if (!event.button && !event.target.closest(".modebar")) [start, moved] = [event, false];
  });
  // Plotly covers the page while a button is down, so the rest comes only to the window.
  const follow = (type, handle) => addEventListener(type, (event) => event.pointerId === start?.pointerId && handle(event));
  follow("pointermove", (event) => {
    moved ||= Math.hypot(event.clientX - start.clientX, event.clientY - start.clientY) > (isFinger(event) ? 16 : 4);
    if (moved) drag?.(start, event);
  });
  follow("pointerup", (event) => {
    if (moved) drop?.(start, event);
    else tap?.(start);
    finish();
  });
  follow("pointercancel", finish);
}

// The browser would scroll for any finger that moves more up than across, but a box is often tall.
function claimSlantedDrags(element) {
  const SLOPE = 0.4, LEAST = 6; // across for each pixel up; pixels
  let start = null, claimed = false;
  element.addEventListener("pointerdown", (event) => ([start, claimed] = [event, false]));
  element.addEventListener("touchmove", (event) => {
    if (event.touches.length > 1 || !event.cancelable) return;
    const [across, up] = ["clientX", "clientY"].map((k) => Math.abs(event.touches[0][k] - start[k]));
    claimed ||= Math.hypot(across, up) > LEAST && across > SLOPE * up;
    if (claimed) event.preventDefault();
  }, { passive: false, capture: true });
}

const isFinger = (event) => event.pointerType !== "mouse";

// Return a pointer's pixels from the top left corner of a chart's axes, and their size.
function inChart(id, { clientX, clientY }) {
  const { left, top, width, height } = $(id).querySelector(".nsewdrag").getBoundingClientRect();
  return { x: clientX - left, y: clientY - top, left, top, width, height };
}
