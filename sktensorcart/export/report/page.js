// Draw the page for the choice, and listen for the next. The parts are in scripts/.
async function draw() {
  drawSliders();
  drawPanel();
  drawTable();
  await Promise.all([drawMap(), drawWaterfall(), drawSpectra(), drawActivity(), data.occupancy && drawOccupancy()]);
  document.querySelector("main").ariaBusy = frame !== null;
}

await draw();
listenToList();
listenToSliders();
listenToCharts();
listenToTable();
$("all").onclick = $("all-again").onclick = showAll;
// A phone's address bar changes the height with every scroll.
let pageWidth = innerWidth;
onresize = () => pageWidth !== (pageWidth = innerWidth) && choose({});
