// Asks the dashboard what has changed, and puts only that in place.
const shown = {parts: {}, figures: {}};
const query = new URLSearchParams(location.search);

function showPart(name, html) {
  const part = document.getElementById(`part-${name}`);
  const opened = [...part.querySelectorAll("details[open]")].map(details => details.id);
  const offsets = [...part.querySelectorAll(".scroll")].map(box => [box.scrollLeft, box.scrollTop]);
  part.innerHTML = html;
  opened.forEach(id => document.getElementById(id)?.setAttribute("open", ""));
  part.querySelectorAll(".scroll").forEach((box, index) => box.scrollTo(...(offsets[index] ?? [0, 0])));
}

async function showFigure(kind, json) {
  const place = document.getElementById(kind);
  place.parentElement.hidden = false;
  await Plotly.react(place, {...JSON.parse(json), config: {responsive: true, displaylogo: false}});
  await new Promise(setTimeout);
}

async function update() {
  const began = performance.now();
  try {
    const state = await (await fetch(`/state?${query}`)).json();
    for (const [group, show] of [["parts", showPart], ["figures", showFigure]]) {
      for (const [name, content] of Object.entries(state[group])) {
        if (shown[group][name] !== content) await show(name, content);
        shown[group][name] = content;
      }
    }
    query.set("seen", state.version);
    document.body.style.opacity = "";
  } catch {
    document.body.style.opacity = 0.5;
  }
  // A large study is redrawn less often, so that watching it takes little from its stages.
  setTimeout(update, Math.max(1000, 2 * (performance.now() - began)));
}

update();
