let lookups = 0;
let lookedUp = false;

const plain = (value) => (typeof value === "string" ? value : JSON.stringify(value));
const pointsPath = (route) => `collections/${encodeURIComponent(readings.at(-1).collection)}/points${route}`;

// The tooltip has the JSON itself.
function payloadText(payload) {
  const text = element("span", "", { title: JSON.stringify(payload, null, 1).slice(0, 2000) });
  Object.entries(payload).slice(0, 20).forEach(([key, value], place) => {
    text.append(element("span", `${place ? " · " : ""}${key}: `, { className: "key" }), plain(value).slice(0, 300));
  });
  return text;
}

function hitRow({ id, score, payload }) {
  const name = plain(id);
  const onclick = () => lookUp((byId("id").value = name));
  return [element("button", name, { title: name, onclick }), score.toPrecision(4), payloadText(payload)];
}

async function lookUp(id) {
  const turn = ++lookups;
  lookedUp = true;
  let hits = [];
  let note;
  try {
    hits = (await call(pointsPath("/query"), { query: id, using: readings.at(-1).vector_name, with_payload: true })).points;
    const [{ payload } = { payload: {} }] = await call(pointsPath(""), { ids: [id] });
    const estimated = readings.at(-1).keep_originals ? "" : ", by estimated scores";
    note = [hits.length ? `Nearest to ${id}${estimated}` : `${id} is the only point`];
    if (Object.keys(payload).length) note.push(" · ", payloadText(payload));
  } catch (error) {
    note = [error.status === 404 ? `No point has the id ${id}` : error.message];
  }
  if (turn !== lookups) return; // A later look-up has overtaken this one.
  const longest = Math.max(0, ...hits.map((hit) => plain(hit.id).length));
  byId("neighbours").style.setProperty("--id-width", `${Math.min(24, longest + 3)}ch`);
  byId("lookup-note").replaceChildren(...note);
  fillTable(byId("hits"), hits.map(hitRow));
}

function forgetLookUp() {
  lookups += 1;
  lookedUp = false;
  byId("id").value = "";
  byId("lookup-note").replaceChildren("Enter an id to see its ten nearest points.");
  fillTable(byId("hits"), []);
}

// Fill the box before anyone asks, which also shows what an id looks like here.
async function lookUpAny() {
  const turn = ++lookups;
  lookedUp = true;
  const page = await call(pointsPath("/scroll"), { limit: 1, with_payload: false }).catch(() => null);
  if (turn === lookups && page?.points.length) lookUp(plain(page.points[0].id));
}
