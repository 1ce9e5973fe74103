"use strict";
// Okabe and Ito's colours, which colour-blind readers can tell apart. Points differ in shape as well.
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
const SYMBOLS = ["circle", "diamond", "square", "triangle-up", "triangle-down", "cross"];
const DASHES = { dashes: "5px,3px", dots: "2px,3px" };
const INK = "#1c2733", SOFT = "#5b6875", GRID = "#ebeef1";
const CHARTS = JSON.parse(document.getElementById("charts").textContent);

const all = (selector) => [...document.querySelectorAll(selector)];
const selectorOf = (name) => document.querySelector(`select[name="${name}"]`);
const isChosen = (when) => Object.entries(when).every(([name, places]) => places.includes(selectorOf(name)?.selectedIndex ?? 0));
// Plotly reads tags and entities in any text that it is given.
const plain = (text) => String(text).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const known = (values) => values.filter(Number.isFinite);
const place = (axis, value) => (axis.scale === "log" ? Math.log10(value ?? NaN) : value ?? NaN);

function written(value, axis = {}, digits = 4) {
  if (typeof value !== "number") return plain(value ?? "–");
  if (axis.scale === "percent") return `${(100 * value).toFixed(1)}%`;
  if (axis.scale === "whole") return String(value);
  return value.toLocaleString("en-GB", Math.abs(value) >= 10 ** (digits - 1) ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits });
}

function axisLayout(axis, values) {
  const layout = {
    title: { text: plain(axis.title), font: { size: 11.5, color: SOFT }, standoff: 8 },
    type: { log: "log", category: "category" }[axis.scale] ?? "linear",
    tickfont: { size: 11, color: SOFT }, gridcolor: GRID, linecolor: "#93a0ac", tickcolor: "#93a0ac",
    zeroline: false, automargin: true, fixedrange: true,
    tickformat: { percent: ",~%", whole: "d" }[axis.scale] ?? ",~r",
  };
  const span = Math.max(...known(values)) - Math.min(...known(values));
  return axis.scale === "whole" && span < 9 ? { ...layout, dtick: 1 } : layout;
}

// The more precise estimates set the range. Confidence intervals and fits may stretch it only so far, or ages with few
// deaths would flatten the rest.
function verticalRange(axis, series) {
  const observed = series.filter((curve) => ["points", "steps", "bars"].includes(curve.mark));
  // With nothing observed beside them, lines that have confidence intervals are the estimates.
  const estimates = (observed.length ? observed : series.filter((curve) => curve.lower)).flatMap((curve) =>
    curve.y.map((y, n) => ({ at: place(axis, y), width: curve.mark === "points" ? place(axis, curve.upper?.[n]) - place(axis, y) : NaN })));
  const widths = known(estimates.map(({ width }) => width)).sort((a, b) => a - b);
  const usual = widths[widths.length >> 1] ?? 0;
  const isLoose = ({ width }) => widths.length > 5 && width > (axis.scale === "log" ? Math.max(2 * usual, 0.52) : 5 * usual);
  const precise = known(estimates.filter((estimate) => !isLoose(estimate)).map(({ at }) => at));
  if (!precise.length) return undefined;
  const bounds = axis.scale === "residual" ? [-2.2, 2.2] : series.some((curve) => curve.mark === "bars") ? [0] : [place(axis, axis.reference)];
  const core = [...precise, ...known(bounds)];
  const rest = [...core, ...known(series.flatMap((curve) => [curve.y, curve.lower, curve.upper].flat()).map((value) => place(axis, value)))];
  let [low, high] = [Math.min(...core), Math.max(...core)];
  const slack = Math.max(0.12 * (high - low), 1.8 * usual);
  [low, high] = [Math.max(Math.min(...rest), low - slack), Math.min(Math.max(...rest), high + slack)];
  const margin = 0.04 * (high - low || Math.abs(high) || 1);
  return [low === 0 && series[0].mark === "bars" ? 0 : low - margin, high + margin];
}

function logTicks([low, high]) {
  const steps = high - low > 3.6 ? [1] : high - low > 1.1 ? [1, 2, 5] : [1, 1.25, 1.5, 2, 3, 4, 5, 6, 8];
  const powers = Array.from({ length: Math.ceil(high) - Math.floor(low) + 1 }, (_, n) => 10 ** (Math.floor(low) + n));
  const tickvals = powers.flatMap((power) => steps.map((step) => step * power));
  return high - low < 0.3 ? {} : { tickvals, ticktext: tickvals.map((value) => written(value)) };
}

function traces(chart, curve, offset, range) {
  const colour = curve.colour === null ? INK : COLOURS[curve.colour % COLOURS.length];
  const axis = curve.beneath ? chart.beneath : chart.y;
  // On a logarithmic axis, a step of zero runs off the foot and a point of zero is marked there.
  const shown = (values) => values.map((value) => (axis.scale !== "log" || value !== 0 ? value : curve.mark === "steps" ? 1e-20 : null));
  const hovertext = curve.y.map((y, n) => [
    `<b>${plain(curve.name)}</b>`,
    `${plain(chart.x.title)}: ${written(curve.x[n], chart.x)}`,
    `${plain(axis.title.replace(/, log scale| \(log scale\)/, ""))}: ${written(y, axis)}`,
    ...(Number.isFinite(curve.lower?.[n]) ? [`Confidence interval: ${written(curve.lower[n], axis)} to ${written(curve.upper[n], axis)}`] : []),
    ...Object.entries(curve.more).map(([name, values]) => `${plain(name)}: ${written(values[n])}`),
  ].join("<br>"));
  const x = curve.places.map((at) => at + offset), name = plain(curve.name);
  const trace = { x, y: shown(curve.y), name, legendgroup: name, showlegend: curve.listed, legendrank: curve.colour ?? 999, hovertext, hoverinfo: "text", yaxis: curve.beneath ? "y2" : "y" };
  if (curve.mark === "bars") return [{ ...trace, type: "bar", marker: { color: colour, opacity: 0.8 }, width: curve.x.length < 9 ? 0.4 : 0.75 }];
  if (curve.mark === "points") {
    const error_y = curve.lower && {
      array: curve.y.map((y, n) => curve.upper[n] - y), arrayminus: curve.y.map((y, n) => y - (curve.lower[n] ?? y)),
      color: `${colour}${curve.x.length > 25 ? "59" : "99"}`, thickness: 1.2, width: 0,
    };
    const marker = { color: colour, size: curve.x.length > 25 ? 5 : 7, symbol: SYMBOLS[curve.colour % SYMBOLS.length] };
    // A point beyond the range is marked at the edge, by an open arrowhead.
    const beyond = curve.y.map((y, n) => [place(axis, y), n]).filter(([at]) => at < range?.[0] || at > range?.[1]);
    const edge = (at) => range[0] + (at > range[1] ? 0.988 : 0.012) * (range[1] - range[0]);
    const arrows = {
      ...trace, mode: "markers", showlegend: false, cliponaxis: false,
      x: beyond.map(([, n]) => x[n]), y: beyond.map(([at]) => (axis.scale === "log" ? 10 ** edge(at) : edge(at))),
      hovertext: beyond.map(([, n]) => hovertext[n]),
      marker: { color: colour, size: 6, symbol: beyond.map(([at]) => `triangle-${at > range[1] ? "up" : "down"}-open`) },
    };
    return [{ ...trace, mode: "markers", marker, error_y }, ...(beyond.length ? [arrows] : [])];
  }
  const shape = curve.mark === "steps" ? "hv" : "linear";
  const edge = { x, mode: "lines", line: { width: 0, shape }, hoverinfo: "skip", showlegend: false, legendgroup: name };
  const band = curve.lower ? [{ ...edge, y: shown(curve.lower) }, { ...edge, y: shown(curve.upper), fill: "tonexty", fillcolor: `${colour}2b` }] : [];
  const width = curve.beneath || curve.colour === null ? 1.2 : 1.8;
  return [...band, { ...trace, mode: "lines", line: { color: colour, width, shape, dash: DASHES[curve.mark] } }];
}

function seriesFigure(chart) {
  const series = chart.series.filter((curve) => isChosen(curve.when))
    .map((curve) => ({ ...curve, x: Array.isArray(curve.x) ? curve.x : curve.y.map((_, n) => curve.x + n) }));
  // Curves keep their own colours from one choice to the next, unless two that are shown would share one.
  const colours = [...new Set(known(series.map((curve) => curve.colour)))];
  if (new Set(colours.map((n) => n % COLOURS.length)).size < colours.length) {
    for (const curve of series) if (curve.colour !== null) curve.colour = colours.indexOf(curve.colour);
  }
  // Categories stand at whole numbers, so that two estimates of one can be set side by side.
  const categories = chart.x.scale === "category" ? [...new Set(series.flatMap((curve) => curve.x))] : null;
  for (const curve of series) curve.places = categories ? curve.x.map((x) => categories.indexOf(x)) : curve.x;
  const places = series.flatMap((curve) => curve.places), main = series.filter((curve) => !curve.beneath);
  const paired = chart.x.scale !== "linear" && series.filter((curve) => curve.mark === "points").length === 2;
  const nudge = Math.min(0.13, 0.012 * (Math.max(...places) - Math.min(...places) + 1));
  const range = verticalRange(chart.y, main);
  const data = series.flatMap((curve) => traces(chart, curve, paired && curve.mark === "points" ? (curve.colour ? nudge : -nudge) : 0, range));
  const names = new Set();
  for (const trace of data) if (trace.showlegend) trace.showlegend = !names.has(trace.name) && Boolean(names.add(trace.name));

  const xaxis = { ...axisLayout(chart.x, places), showgrid: false, showline: true, ticks: "outside", ticklen: 3 };
  if (categories) {
    const every = categories.length > 24 ? Math.ceil(categories.length / 20) : 1;
    const tickvals = categories.map((_, n) => n).filter((n) => n % every === 0);
    const ticktext = tickvals.map((n) => plain(categories[n].length > 24 ? `${categories[n].slice(0, 11)}…${categories[n].slice(-11)}` : categories[n]));
    Object.assign(xaxis, { type: "linear", tickvals, ticktext, range: [-0.5, categories.length - 0.5] });
  }
  if (series[0]?.mark === "steps") xaxis.range = [Math.floor(Math.min(...places)), Math.max(...places)];
  // A fit is drawn only as far as there are estimates to compare with it.
  const marked = series.filter((curve) => curve.mark === "points").flatMap((curve) => curve.x);
  if (chart.x.scale === "whole" && marked.length > 9) xaxis.range = [Math.min(...marked) - 0.9, Math.max(...marked) + 0.9];
  const yaxis = { ...axisLayout(chart.y, []), range, ...(chart.y.scale === "log" && range ? logTicks(range) : {}) };
  const rule = (y, dash) => ({ type: "line", layer: "below", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: SOFT, width: 1, dash } });
  const shapes = chart.y.reference === null ? [] : [rule(chart.y.reference)];
  if (chart.y.scale === "residual") shapes.push(rule(2, DASHES.dots), rule(-2, DASHES.dots));
  const layout = { xaxis, yaxis, shapes, showlegend: names.size > 1 || series[0]?.mark === "steps" };
  if (chart.beneath) {
    Object.assign(yaxis, { domain: [0.27, 1] });
    Object.assign(xaxis, { anchor: "y2" });
    layout.yaxis2 = { ...axisLayout(chart.beneath, []), domain: [0, 0.2], rangemode: "tozero", nticks: 3 };
  }
  const notice = { text: "Nothing to show for this choice", showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5 };
  return range ? { data, layout } : { data: [], layout: { annotations: [notice], xaxis: { visible: false }, yaxis: { visible: false } } };
}

function latticeFigure({ x, y, lattice }) {
  const labelled = x.scale === "category", at = (values) => (labelled ? values.map((_, n) => n) : values);
  const side = (axis, values) => ({
    ...axisLayout(axis, values), showgrid: false, ticks: "outside", ticklen: 3, tickcolor: "#fff",
    ...(labelled && { type: "linear", tickvals: at(values), ticktext: values.map((value) => written(value, {}, 3)) }),
  });
  const trace = {
    type: "heatmap", x: at(lattice.x), y: at(lattice.y), z: lattice.z, xgap: 1, ygap: 1, hoverongaps: false, hoverinfo: "text",
    hovertext: lattice.z.map((row, j) => row.map((z, i) =>
      `${plain(x.title)}: ${written(lattice.x[i], x)}<br>${plain(y.title)}: ${written(lattice.y[j], y)}<br><b>${lattice.unit}: ${written(z)}</b>`)),
    colorscale: [[0, "#eef5fa"], ...(labelled ? [[1, "#6fb0d8"]] : [[0.5, "#6fb0d8"], [1, "#08466f"]])], showscale: !labelled,
    colorbar: { title: { text: lattice.unit, side: "right", font: { size: 11.5, color: SOFT } }, thickness: 10, outlinewidth: 0, tickformat: ",~r", tickfont: { size: 11, color: SOFT } },
    ...(labelled && { text: lattice.z.map((row) => row.map((z) => (z === null ? "" : written(z, {}, 3)))), texttemplate: "%{text}", textfont: { color: INK, size: lattice.x.length > 7 ? 8 : 11 } }),
  };
  return { data: [trace], layout: { xaxis: side(x, lattice.x), yaxis: side(y, lattice.y) } };
}

function draw(plot) {
  const chart = CHARTS[plot.dataset.chart];
  const { data, layout } = chart.lattice ? latticeFigure(chart) : seriesFigure(chart);
  plot.parentElement.classList.toggle("clipped", data.some((trace) => trace.cliponaxis === false));
  return Plotly.react(plot, data, {
    width: plot.clientWidth, height: plot.clientHeight, margin: { l: 58, r: 8, t: layout.showlegend ? 26 : 8, b: 42 },
    font: { family: getComputedStyle(plot).fontFamily, size: 11.5, color: INK }, hovermode: "closest", dragmode: false,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal", tracegroupgap: 0 },
    hoverlabel: { bgcolor: "#fff", bordercolor: "#93a0ac", align: "left", font: { size: 12, color: INK } },
    ...layout,
  }, { displayModeBar: false, typesetMath: false });
}

// What a chart shows of a selector's choice, which is not always what was asked for.
function choice(chart, name) {
  const { text, index } = selectorOf(name).selectedOptions[0];
  if (name === "group") return chart.subjects[index] ?? text;
  return name === "fit" && !chart.series.some((curve) => "fit" in curve.when && isChosen(curve.when)) ? `No line for ${text}` : text;
}

// Draws each visible chart that is new, has changed width, or depends on the selector that changed.
function refresh(changed) {
  for (const figure of all("figure")) figure.hidden = !isChosen(JSON.parse(figure.dataset.when));
  // A hidden chart misses changes, so is drawn afresh when it returns.
  for (const plot of all("figure[hidden] .js-plotly-plot")) Plotly.purge(plot);
  // A chart with nothing beside it takes the whole row.
  let waiting = null;
  for (const figure of all(".bar, .blocks > figure:not([hidden]), footer")) {
    const isHalf = figure.matches("figure:not(.wide)");
    waiting?.classList.toggle("alone", !isHalf && waiting.matches(".chart"));
    if (waiting) figure.classList.remove("alone");
    waiting = isHalf && !waiting ? figure : null;
  }
  return Promise.all(all("figure.chart:not([hidden])").map((figure) => {
    const caption = figure.querySelector("small"), plot = figure.querySelector(".plot"), chart = CHARTS[plot.dataset.chart];
    caption.textContent = caption.dataset.selectors.split(" ").filter(selectorOf).map((name) => choice(chart, name)).join(" · ");
    const isAffected = chart.series?.some((curve) => changed in curve.when);
    return isAffected || plot.layout?.width !== plot.clientWidth ? draw(plot) : null;
  }));
}

async function start() {
  const packed = Uint8Array.from(atob(document.getElementById("library").textContent), (byte) => byte.charCodeAt(0));
  const script = document.createElement("script");
  script.textContent = await new Response(new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
  document.head.append(script);

  for (const select of all("select")) select.addEventListener("change", () => {
    for (const twin of all(`select[name="${select.name}"]`)) twin.selectedIndex = select.selectedIndex;
    refresh(select.name);
  });
  for (const event of ["beforeprint", "afterprint"]) addEventListener(event, () => {
    document.body.classList.toggle("printing", event === "beforeprint");
    refresh();
  });
  let resizing;
  addEventListener("resize", () => {
    clearTimeout(resizing);
    resizing = setTimeout(refresh, 200);
  });
  await refresh();
  document.getElementById("waiting").remove();
}

start();
