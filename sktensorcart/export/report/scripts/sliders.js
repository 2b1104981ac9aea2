// The band and the time each have two sliders on one track.
const RANGES = ["bins", "slots"];
const slidersOf = (name) => [...$(name).querySelectorAll("input")];

function drawSliders() {
  for (const name of RANGES) {
    const axis = data[name], last = whole(axis)[1];
    $(name).querySelector("output").textContent = inWords(axis, choice[name]);
    slidersOf(name).forEach((slider, end) => {
      const cell = choice[name][end];
      Object.assign(slider, { max: last, value: cell, disabled: last === 1 });
      slider.setAttribute("aria-valuetext", withUnit(axis, endInWords(axis, cell, end)));
      $(name).style.setProperty(end ? "--to" : "--from", cell / last);
    });
  }
}

// One end pushes the other along.
function moveEnd(name, end, cell) {
  const [from, to] = choice[name], at = clamp(cell, end, whole(data[name])[1] - 1 + end);
  choose({ [name]: end ? [Math.min(from, at - 1), at] : [at, Math.max(to, at + 1)] });
}

function listenToSliders() {
  for (const name of RANGES) {
    const sliders = slidersOf(name), track = $(name).querySelector(".track");
    sliders.forEach((slider, end) => (slider.oninput = () => moveEnd(name, end, +slider.value)));
    const cellUnder = ({ clientX }) => {
      const { left, width, height: thumb } = sliders[0].getBoundingClientRect();
      return (whole(data[name])[1] * (clientX - left - thumb / 2)) / (width - thumb);
    };
    // The end that is nearer to where the pointer came down follows it.
    let held = null;
    const follow = (start, now = start) => {
      held ??= +(2 * cellUnder(start) > choice[name][0] + choice[name][1]);
      sliders[held].focus({ preventScroll: true });
      moveEnd(name, held, Math.round(cellUnder(now)));
    };
    onGesture(track, { tap: follow, drag: follow, end: () => (held = null) });
    track.onmousedown = (event) => event.preventDefault(); // it would take the focus away
  }
}
