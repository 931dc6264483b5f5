// Text from the server reaches the page through textContent alone.
const HISTORY_SECONDS = 900;
const RATE_SECONDS = 3;
const SCORE_NAMES = { cosine: "Cosine", l2: "Distance", dot: "Dot" };
const readings = [];
const drawn = new Map();
let timer;

const byId = (id) => document.getElementById(id);
const whole = (value) => Math.round(value).toLocaleString("en-US");
const digits = (value, count = 3) => value.toLocaleString("en-US", { maximumSignificantDigits: count });
const percent = (share) => (share > 0 && share < 1e-5 ? "under 0.001%" : `${digits(100 * share, 2)}%`);
const duration = (seconds) => (seconds < 1 ? `${digits(1000 * seconds, 2)} ms` : `${digits(seconds)} s`);
const clock = (seconds) => new Date(1000 * seconds).toLocaleString("sv");

function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log10(count || 1) / 3));
  return `${digits(count / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function element(name, text, properties = {}) {
  return Object.assign(document.createElement(name), { textContent: text }, properties);
}

// Leave alone what has not changed, so that selected text and tooltips survive a refresh.
function whenChanged(name, data, draw) {
  const text = JSON.stringify(data);
  if (drawn.get(name) !== text) draw();
  drawn.set(name, text);
}

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// A 64-bit id does not fit a JavaScript number, so keep its digits.
function keepDigits(_, value, context) {
  const rounded = Number.isInteger(value) && !Number.isSafeInteger(value);
  return rounded && context ? JSON.rawJSON(context.source) : value;
}

async function call(path, body) {
  const key = sessionStorage.getItem("jlstream-key");
  const response = await fetch(path, {
    method: body ? "POST" : "GET",
    headers: key ? { "api-key": key } : {},
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(10000),
  });
  const answer = JSON.parse(await response.text(), keepDigits);
  if (response.ok) return answer.result;
  throw Object.assign(new Error(answer.status.error), { status: response.status });
}

function showState(tone, text) {
  byId("state").className = tone;
  setText(byId("state"), text);
  const name = byId("collection").textContent;
  document.title = [tone === "good" ? "" : text, name, "jlstream"].filter(Boolean).join(" · ");
}

function remember(now) {
  const last = readings.at(-1);
  if (last && (now.started !== last.started || now.time < last.time)) readings.length = 0;
  if (last && now.collection !== last.collection) forgetLookUp();
  while (readings.length && readings[0].time < now.time - HISTORY_SECONDS) readings.shift();
  const past = readings.findLast(({ time }) => time <= now.time - RATE_SECONDS) ?? readings[0];
  const perSecond = (name) => (past && now.time > past.time ? (now[name] - past[name]) / (now.time - past.time) : null);
  readings.push({ ...now, rate: perSecond("records"), queryRate: perSecond("queries") });
}

// Return what a trend line covers: its time, and its range.
function extentOf(samples, format) {
  const values = samples.map(([, value]) => value).filter((value) => value !== null);
  if (values.length < 2) return [];
  const seconds = samples.at(-1)[0] - samples[0][0];
  const [least, most] = [format(Math.min(...values)), format(Math.max(...values))];
  return [`last ${seconds < 120 ? `${whole(seconds)} s` : `${whole(seconds / 60)} min`}`, least === most ? "" : `${least} to ${most}`];
}

function showTile(id, pick, format, unit, note, { warns = false, ...scale } = {}) {
  const tile = byId(id);
  const value = pick(readings.at(-1));
  const figure = tile.querySelector(".figure");
  figure.replaceChildren(...(value === null ? ["–"] : [format(value), element("small", unit)]));
  setText(tile.querySelector(".note"), note);
  tile.classList.toggle("warn", warns);
  const samples = readings.map((past) => [past.time, pick(past)]);
  drawTrend(tile.querySelector("svg"), samples, scale);
  tile.querySelector(".extent").replaceChildren(...extentOf(samples, format).map((text) => element("span", text)));
}

// The least bound within which 99% of the last minute's records became searchable.
function searchableWithin({ time, searchable_bounds: bounds, searchable_counts: counts }) {
  const past = readings.findLast((at) => at.time <= time - 60) ?? readings[0];
  const fresh = counts.map((count, bucket) => count - past.searchable_counts[bucket]);
  let slower = fresh.reduce((sum, count) => sum + count, 0);
  const allowed = 0.01 * slower;
  return slower ? (bounds.find((_, bucket) => (slower -= fresh[bucket]) <= allowed) ?? Infinity) : null;
}

function lagNote(now) {
  if (now.source === null) return "this store reads no stream";
  const within = searchableWithin(now);
  if (within === null) return now.caught_up ? "caught up" : `the source is ${now.source}`;
  return within === Infinity ? "reading old records" : `99% searchable within ${duration(within)}`;
}

const missesTarget = ({ recall, target_recall: target }) => Boolean(recall && recall.high < target);

function showTiles(now) {
  const { recall, latency, queryRate, target_recall: target } = now;
  showTile("points", (at) => at.count, whole, "", `index ${bytes(now.index_bytes)}, disk ${bytes(now.disk_bytes)}`);
  showTile("rate", (at) => at.rate, whole, "records/s", `${whole(now.records)} in, ${whole(now.rejected)} rejected`);
  showTile("lag", (at) => at.lag, whole, "records", lagNote(now), { high: 1000, warns: Boolean(now.not_ready && now.lag) });
  setText(byId("recall").querySelector("h2"), recall ? `Live recall@${recall.k}` : "Live recall");
  showTile(
    "recall", (at) => at.recall?.value ?? null, (value) => value.toFixed(3), target ? `target ${target}` : "",
    recall ? `${recall.low.toFixed(2)} to ${recall.high.toFixed(2)}, from ${whole(recall.queries)} ${recall.queries === 1 ? "query" : "queries"}` : "not measured yet",
    { low: Math.min(0.95, target ?? 1), high: 1, target, warns: missesTarget(now) },
  );
  showTile(
    "latency", (at) => at.latency?.p50 ?? null, duration, "median",
    latency ? `p99 ${duration(latency.p99)}, ${digits(queryRate ?? 0, 2)} queries/s` : "no query in the last minute",
  );
}

function showBands(bands) {
  const note = bands && `${percent(bands.outside)} of ${whole(bands.rows)} exact distances lie outside their estimates' bands; ${percent(bands.expected_outside)} is expected.`;
  setText(byId("bands-note"), note ?? "");
}

function showDistortion(distortion) {
  if (!distortion) return setText(byId("distortion-note"), "Not measured yet.");
  const group = distortion[byId("pairs").value] ?? distortion;
  const band = `1 ± ${digits(distortion.eps)}`;
  const note = group.pairs
    ? `${percent(group.outside)} of ${whole(group.pairs)} pairs lie outside ${band}; the law predicts ${percent(distortion.expected_outside)}.`
    : "No pairs have been sampled yet.";
  setText(byId("distortion-note"), note);
  setText(byId("law"), `${distortion.law} law, a ${distortion.law_status} for this map`);
  setText(byId("band"), band);
  const svg = byId("histogram");
  whenChanged("histogram", [group, svg.getBoundingClientRect()], () => drawHistogram(svg, distortion, group));
}

function fillTable(body, rows) {
  body.parentElement.hidden = !rows.length;
  body.replaceChildren();
  for (const cells of rows) {
    const row = body.insertRow();
    for (const cell of cells) row.insertCell().append(cell);
  }
}

function noticesOf(now) {
  const { distortion, gaps, not_ready: notReady, source_trouble: trouble } = now;
  const alarm = distortion?.alarm;
  return [
    alarm && ["bad", "Alarm", `Alarm since ${clock(alarm.time)}: ${alarm.finding} ${alarm.cause} ${alarm.mend}`],
    trouble && ["bad", "Source down", `The source is unreachable, but searches go on. ${trouble}`],
    notReady && ["warn", "Not ready", `Not ready: ${notReady}.`],
    missesTarget(now) && ["warn", "Low recall", `Live recall is below its target of ${now.target_recall}, by more than chance.`],
    gaps && ["warn", null, `Kafka has lost or removed records; the log says which. Gaps since the start: ${whole(gaps)}.`],
    distortion?.warning && ["warn", null, distortion.warning],
  ].filter(Boolean);
}

function showCollections({ collection, collections }) {
  setText(byId("collection"), collection);
  byId("collection").hidden = collections.length > 1;
  byId("collections").hidden = collections.length < 2;
  whenChanged("collections", [collection, collections], () =>
    byId("collections").replaceChildren(...collections.map((name) => new Option(name, name, false, name === collection))),
  );
}

function show() {
  const now = readings.at(-1);
  if (!now) return;
  showCollections(now);
  setText(byId("facts"), `${now.metric} · ${now.kind} map, ${now.input_dim} → ${now.dim} · ${now.kernel} kernel`);
  setText(byId("score-name"), SCORE_NAMES[now.metric]);
  const notices = noticesOf(now);
  showState(...(notices.find(([, state]) => state) ?? ["good", "Live"]));
  whenChanged("notices", notices, () =>
    byId("notices").replaceChildren(...notices.map(([tone, , text]) => element("p", text, { className: tone }))),
  );
  showTiles(now);
  showDistortion(now.distortion);
  showBands(now.bands);
  if (!lookedUp && now.count > 1) lookUpAny();
  setText(byId("rejected-note"), now.rejected ? `${whole(now.rejected)} in all` : "None so far");
  whenChanged("rejections", now.latest_rejected, () =>
    fillTable(byId("rejections"), now.latest_rejected.map(({ time, place, cause }) => [clock(time), place, cause])),
  );
}

function askForKey() {
  setText(byId("login-error"), sessionStorage.getItem("jlstream-key") ? "That key is wrong." : "");
  sessionStorage.removeItem("jlstream-key");
  showState("warn", "Locked");
  byId("main").hidden = true;
  byId("login").hidden = false;
  byId("key").focus();
}

async function refresh() {
  try {
    const chosen = location.hash;
    const now = await call(chosen ? `dashboard/data/${chosen.slice(1)}` : "dashboard/data");
    if (chosen !== location.hash) return; // The choice has changed, and a later call is under way.
    remember(now);
    Object.assign(byId("main"), { hidden: false, className: "" });
    show();
  } catch (error) {
    if (error.status === 401) return askForKey();
    const since = readings.length ? ` since ${clock(readings.at(-1).time)}` : "";
    byId("main").className = "stale";
    showState(error.status ? "warn" : "bad", error.status ? `Waiting: ${error.message}` : `No answer${since}`);
  }
  clearTimeout(timer);
  timer = setTimeout(refresh, document.hidden ? 10000 : 1000);
}

byId("lookup").addEventListener("submit", (event) => {
  event.preventDefault();
  lookUp(byId("id").value);
});
byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // A character that cannot go in a header is in no key either.
  sessionStorage.setItem("jlstream-key", byId("key").value.trim().replace(/[^ -~]/g, " ?"));
  byId("key").value = "";
  byId("login").hidden = true;
  refresh();
});
byId("collections").addEventListener("change", ({ target }) => (location.hash = encodeURIComponent(target.value)));
addEventListener("hashchange", refresh);
byId("pairs").addEventListener("change", show);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
addEventListener("resize", () => byId("main").matches(".stale, [hidden]") || show());
refresh();
