// The stacked graph of a series.

const colours = 10;

/** @param {number} i @param {number} count @returns {string} the class that colours a line; the one after the last is "other" */
function colourOf(i, count) {
  return i < count ? `c${i % colours}` : 'rest';
}

/** @param {Rates | Line} of @param {string} by */
function unitOf(of, by) {
  return by === 'packets' ? of.packets_per_second : of.bits_per_second;
}

/** @param {Line} line @param {string} by */
function stepsOf(line, by) {
  return /** @type {Estimate[]} */ (unitOf(line, by));
}

/** @param {number} value @param {string} by */
function rate(value, by) {
  const text = compact(value);
  return by === 'packets' ? `${text}${text.includes(' ') ? '' : ' '}pkt/s` : `${text}${text.includes(' ') ? '' : ' '}bit/s`;
}

/** @param {Answers['series']} answer @param {string} by @param {boolean} narrow @param {Attack[]} events */
function stackedChart(answer, by, narrow, events) {
  if (answer.steps.length === 0) return nothing();
  const f = frame(innerWidth < 700 || narrow ? 200 : 300, narrow), lines = [...answer.series, answer.other];
  const spans = answer.steps.map((step) => ({ from: Date.parse(step.start), to: Date.parse(step.start) + 1000 * step.seconds }));
  const first = spans[0].from, last = spans[spans.length - 1].to, total = stepsOf(answer.total, by);
  const tops = spans.map(() => 0);
  const layers = lines.map((line) => stepsOf(line, by).map((e, i) => [tops[i], tops[i] += e.estimate]));
  const tallest = Math.max(...tops, ...total.map((e) => e.estimate));
  const ticks = ticksUpTo(Math.min(1.3 * tallest || Infinity, Math.max(tallest, ...total.map((e) => e.high))));
  /** @param {number} at */
  const x = (at) => f.left + (f.width - f.left) * (at - first) / (last - first);
  /** @param {number} value */
  const y = (value) => f.bottom - (f.bottom - f.top) * Math.min(1, value / ticks[ticks.length - 1]);
  /** A box for each step, so that a gap in the Reports is a gap. @param {number[][]} ranges */
  const boxes = (ranges) => ranges.map(([low, high], i) => `M${x(spans[i].from)},${y(low)}H${x(spans[i].to)}V${y(high)}H${x(spans[i].from)}Z`).join('');

  const chart = axes(f, `${by === 'packets' ? 'Packets' : 'Bits'} a second over time`, ticks, y);
  chart.append(
    ...layers.map((layer, i) => svg('path', { class: `layer ${colourOf(i, answer.series.length)}`, d: boxes(layer) })),
    svg('path', { class: 'doubt', d: boxes(total.map((e) => [e.low, e.high])) }),
    svg('path', { class: 'total', d: total.map((e, i) => `M${x(spans[i].from)},${y(e.estimate)}H${x(spans[i].to)}`).join('') }),
    ...timeLabels(f, first, last, x));

  /** @param {number} i */
  const describe = (i) => [
    html('b', {}, `${clock(spans[i].from)} ${zone()}`),
    ...[answer.total, ...lines].map((line, row) => {
      const e = stepsOf(line, by)[i];
      return (row === 0 || e.estimate > 0) && html('div', {}, html('span', {}, row > 0 && swatch(row - 1, answer.series.length), line.name), html('span', {}, `${rate(e.estimate, by)} `, html('small', {}, margin(e))));
    }),
  ];
  const stack = pointable(chart, f, spans.map((s) => x(s.to)), describe, (from, to) =>
    go({ last: '', from: String(spans[from].from / 1000), to: String(Math.floor(spans[to].to) / 1000) }));
  chart.append(...eventMarks(events, f, x));
  return stack;
}

/** @param {number} i @param {number} count */
function swatch(i, count) {
  return html('i', { class: `swatch ${colourOf(i, count)}` });
}

/**
 * Describes the step under the pointer, and zooms to those that it is dragged over.
 * @param {SVGElement} chart @param {ReturnType<typeof frame>} f @param {number[]} edges the right one of each step
 * @param {(step: number) => Child[]} describe @param {(from: number, to: number) => void} zoom
 */
function pointable(chart, f, edges, describe, zoom) {
  const tip = html('div', { class: 'tip', hidden: '' }), marker = svg('rect', { class: 'marker', y: f.top, height: f.bottom - f.top, width: 0 });
  let anchor = -1;
  /** @param {PointerEvent} event */
  const stepAt = (event) => {
    const box = chart.getBoundingClientRect(), at = (event.clientX - box.left) * f.width / box.width;
    return Math.min(edges.length - 1, edges.filter((edge) => edge <= at).length);
  };
  /** @param {PointerEvent} event */
  const point = (event) => {
    const step = stepAt(event), [from, to] = anchor < 0 ? [step, step] : [Math.min(anchor, step), Math.max(anchor, step)];
    const left = edges[from - 1] ?? f.left;
    fill(marker, { x: left, width: edges[to] - left }, []);
    tip.replaceChildren();
    fill(tip, { class: left < f.width / 2 ? 'tip right' : 'tip' }, describe(step)).hidden = anchor >= 0 && anchor !== step;
  };
  const leave = () => {
    anchor = -1;
    tip.hidden = true;
    marker.setAttribute('width', '0');
  };
  chart.addEventListener('pointerdown', (event) => {
    if (/** @type {Element} */ (event.target).closest('a')) return;
    anchor = isFile || event.button !== 0 ? -1 : stepAt(event);
    chart.setPointerCapture(event.pointerId);
    point(event);
  });
  chart.addEventListener('pointermove', point);
  chart.addEventListener('pointerup', (event) => {
    const [from, to] = [anchor, stepAt(event)];
    anchor = -1;
    if (from >= 0 && from !== to) zoom(Math.min(from, to), Math.max(from, to));
  });
  chart.addEventListener('pointercancel', leave);
  chart.addEventListener('pointerleave', (event) => event.pointerType === 'mouse' && leave());
  chart.append(marker);
  return html('div', { class: 'stack' }, chart, tip);
}
