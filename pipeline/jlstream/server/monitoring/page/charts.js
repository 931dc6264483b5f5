"use strict";

function shape(name, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return node;
}

// `samples` are [time, value] pairs. The scale covers `low` to `high`, and widens to fit.
function drawTrend(svg, samples, { low = 0, high = 0, target = null }) {
  const known = samples.filter(([, value]) => value !== null);
  if (known.length < 2) return svg.replaceChildren();
  const { width, height } = svg.getBoundingClientRect();
  const values = known.map(([, value]) => value);
  const bottom = Math.min(low, ...values);
  const span = Math.max(high, ...values) - bottom || 1;
  const last = samples.at(-1)[0];
  const duration = last - samples[0][0];
  const y = (value) => height * (1 - (value - bottom) / span);
  const points = known.map(([time, value]) => [width * (1 - (last - time) / duration), y(value)]);
  const outline = [[points[0][0], height], ...points, [points.at(-1)[0], height]];
  svg.replaceChildren(
    shape("polygon", { class: "area", points: outline.join(" ") }),
    shape("polyline", { class: "trend", points: points.join(" ") }),
  );
  if (target) svg.append(shape("line", { class: "target", x1: 0, x2: width, y1: y(target), y2: y(target) }));
}

// Round values from `low` to `high`, about `count` of them.
function ticks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const values = [];
  for (let index = Math.ceil(low / step - 1e-9); index * step <= high + step * 1e-9; index++) {
    values.push(Number((index * step).toPrecision(10)));
  }
  return values;
}

function drawHistogram(svg, { edges, predicted, eps }, { counts, pairs }) {
  const { width, height } = svg.getBoundingClientRect();
  const [left, right, top, bottom] = [40, width - 12, 8, height - 42];
  const shares = counts.map((count) => (pairs ? count / pairs : 0));
  const [low, high] = [edges[0], edges.at(-1)];
  const most = 1.08 * Math.max(...shares, ...predicted);
  const x = (ratio) => left + (right - left) * Math.min(1, Math.max(0, (ratio - low) / (high - low)));
  const y = (share) => bottom - ((bottom - top) * share) / most;
  const bar = (share, bin) => {
    const size = { width: Math.max(1, x(edges[bin + 1]) - x(edges[bin]) - 1), height: bottom - y(share) };
    const node = shape("rect", { class: "bar", x: x(edges[bin]) + 0.5, y: y(share), ...size });
    const range = `${edges[bin].toFixed(3)} to ${edges[bin + 1].toFixed(3)}`;
    node.append(shape("title", {}, `${range}: ${counts[bin]} pairs, ${(predicted[bin] * pairs).toFixed(1)} predicted`));
    return node;
  };
  const law = predicted.map((share, bin) => [x((edges[bin] + edges[bin + 1]) / 2), y(share)]);
  svg.replaceChildren(
    shape("rect", { class: "band", x: x(1 - eps), y: top, width: x(1 + eps) - x(1 - eps), height: bottom - top }),
    ...ticks(0, 100 * most, 6).flatMap((percent) => [
      shape("line", { class: "grid", x1: left, x2: right, y1: y(percent / 100), y2: y(percent / 100) }),
      shape("text", { class: "share", x: left - 6, y: y(percent / 100) + 4 }, `${percent}%`),
    ]),
    ...shares.map(bar),
    shape("polyline", { class: "law", points: law.join(" ") }),
    ...ticks(low, high, width / 60).map((ratio) => shape("text", { x: x(ratio), y: bottom + 17 }, ratio)),
    shape("text", { x: (left + right) / 2, y: bottom + 36 }, "squared distance after the map ÷ before"),
  );
}
