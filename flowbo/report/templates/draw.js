// Draws a figure, or draws it anew with the zoom that the reader has chosen.
const plotConfig = {responsive: true, displaylogo: false, showSendToCloud: false};

async function draw(kind, figure) {
  const place = document.getElementById(kind);
  const isNew = !place.zoomed;
  place.zoomed ??= new Set();
  for (const axis of place.zoomed) {
    if (figure.layout[axis] && place.layout[axis]?.range) {
      Object.assign(figure.layout[axis], {range: [...place.layout[axis].range], autorange: false});
    }
  }
  place.parentElement.hidden = false;
  place.style.minWidth = `${figure.layout.meta.least_width}px`;
  await Plotly.react(place, {...figure, config: plotConfig});
  if (isNew) {
    place.on("plotly_relayout", changes => noteZoom(place, changes));
    place.on("plotly_afterplot", () => addWholeNames(place));
  }
  addWholeNames(place);
}

function noteZoom(place, changes) {
  for (const key of Object.keys(changes)) {
    const [, axis, change] = key.match(/^([xy]axis\d*)\.(range|autorange)/) ?? [];
    if (axis) change === "range" ? place.zoomed.add(axis) : place.zoomed.delete(axis);
  }
}

// A label that was shortened shows its whole name on hover.
function addWholeNames(place) {
  const names = new Map(place.layout.meta.names);
  for (const text of place.querySelectorAll("svg text")) {
    const whole = names.get(text.textContent);
    if (whole) {
      const title = text.parentNode.querySelector(":scope > title") ?? document.createElementNS(text.namespaceURI, "title");
      title.textContent = whole;
      text.parentNode.prepend(title);
      text.style.pointerEvents = "all";
    }
  }
}

function erase(kind) {
  const place = document.getElementById(kind);
  if (place.zoomed) Plotly.purge(place);
  delete place.zoomed;
  place.parentElement.hidden = true;
}
