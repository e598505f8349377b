// Charts, drawn as SVG.

/** The chart's size follows the window, so that its text keeps its own. @param {number} height @param {boolean} narrow */
function frame(height, narrow = false) {
  const whole = Math.min(1400, innerWidth), width = innerWidth <= 700 ? whole - 38 : narrow && innerWidth > 900 ? whole / 2 - 61 : whole - 74;
  return { width: Math.max(280, width), height, left: 52, top: 10, bottom: height - 26 };
}

/** @param {number} most @returns {number[]} round ticks from 0 to at least most */
function ticksUpTo(most) {
  const unit = 10 ** Math.floor(Math.log10((most || 1) / 4));
  const step = unit * ([1, 2, 2.5, 5].find((factor) => 5 * factor * unit >= most) ?? 10);
  return Array.from({ length: Math.ceil((most || 1) / step) + 1 }, (_, i) => i * step);
}

/** @param {ReturnType<typeof frame>} f @param {string} label @param {number[]} ticks @param {(value: number) => number} y */
function axes(f, label, ticks, y) {
  return svg('svg', { class: 'chart', viewBox: `0 0 ${f.width} ${f.height}`, role: 'img', 'aria-label': label }, ...ticks.flatMap((tick) => [
    svg('line', { class: 'grid', x1: f.left, x2: f.width, y1: y(tick), y2: y(tick) }),
    svg('text', { x: f.left - 8, y: y(tick) + 4, 'text-anchor': 'end' }, compact(tick)),
  ]));
}

/** @param {number} first @param {number} last @param {number} most @returns {number[]} round local times, in milliseconds */
function timeTicks(first, last, most) {
  const seconds = [1, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 10800, 21600, 86400, 604800].find((s) => (last - first) / s / 1000 <= most);
  const step = 1000 * (seconds ?? 86400 * Math.ceil((last - first) / 864e5 / most));
  const zone = new Date(first).getTimezoneOffset() * 6e4;
  const ticks = [];
  for (let at = Math.ceil((first - zone) / step) * step + zone; at <= last; at += step) ticks.push(at);
  return ticks;
}

/** @param {ReturnType<typeof frame>} f @param {number} first @param {number} last @param {(at: number) => number} x */
function timeLabels(f, first, last, x) {
  return timeTicks(first, last, f.width / (last - first > 864e5 ? 130 : 90)).flatMap((at) => {
    const text = last - first > 864e5 ? clock(at).slice(0, 16) : clock(at, false);
    return x(at) < f.width - 3.6 * text.length ? [svg('text', { x: x(at), y: f.height - 6, 'text-anchor': 'middle' }, text)] : [];
  });
}

/** Packets a second, counted once and summed over taps. @param {Step[]} steps @param {boolean} deduplicated */
function trafficChart(steps, deduplicated) {
  const f = frame(210);
  const points = steps.map((step) => ({ ...step, from: Date.parse(step.start), to: Date.parse(step.start) + 1000 * step.seconds }));
  const first = points[0].from, last = points[points.length - 1].to;
  const ticks = ticksUpTo(Math.max(...points.map((p) => p.summed / p.seconds)));
  /** @param {number} at */
  const x = (at) => f.left + (f.width - f.left) * (at - first) / (last - first);
  /** @param {number} rate */
  const y = (rate) => f.bottom - (f.bottom - f.top) * rate / ticks[ticks.length - 1];
  const chart = axes(f, 'Packets a second over time', ticks, y);

  // A gap in the Reports is a gap in the line.
  /** @param {(step: Step) => number} packets */
  const line = (packets) => points.map((p, i) =>
    `${i && p.from <= points[i - 1].to ? 'L' : 'M'}${x(p.from)},${y(packets(p) / p.seconds)}H${x(p.to)}`).join('');
  chart.append(svg('path', { class: 'summed', d: line((p) => p.summed) }));
  if (deduplicated) {
    const band = points.map((p) => `M${x(p.from)},${y(p.packets.low / p.seconds)}H${x(p.to)}V${y(p.packets.high / p.seconds)}H${x(p.from)}Z`);
    chart.append(svg('path', { class: 'band', d: band.join('') }), svg('path', { class: 'once', d: line((p) => p.packets.estimate) }));
  }
  chart.append(...timeLabels(f, first, last, x));
  for (const p of points) {
    const once = deduplicated ? `${compact(p.packets.estimate / p.seconds)}/s counted once (${margin(p.packets)})\n` : '';
    const hit = svg('rect', { class: isFile ? 'hit' : 'hit zoom', x: x(p.from), y: f.top, width: Math.max(1, x(p.to) - x(p.from)), height: f.bottom - f.top },
      svg('title', {}, `${clock(p.from)}\n${once}${compact(p.summed / p.seconds)}/s summed`));
    if (!isFile) hit.addEventListener('click', () => go({ last: '', from: String(p.from / 1000), to: String(p.to / 1000) }));
    chart.append(hit);
  }
  return html('div', {}, chart, html('div', { class: 'legend' },
    deduplicated && html('span', {}, html('i'), 'each packet counted once'),
    html('span', {}, html('i', { class: 'summed' }), 'summed over taps, as plain sFlow would')));
}

/** Flows by size, on logarithmic axes. @param {SizeBin[]} bins */
function sizeChart(bins) {
  const f = frame(320);
  f.bottom -= 18;
  const decades = Math.ceil(Math.log10(Math.max(10, ...bins.map((bin) => bin.flows.high))));
  const columns = Math.max(8, Math.log2(bins[bins.length - 1].from) + 1), width = (f.width - f.left) / columns;
  /** @param {number} flows */
  const y = (flows) => f.bottom - (f.bottom - f.top) * (Math.log10(Math.max(flows, 0.5)) + 0.3) / (decades + 0.3);
  const chart = axes(f, 'Flows by size', Array.from({ length: decades + 1 }, (_, i) => 10 ** i), y);
  for (const bin of bins) {
    const middle = f.left + (Math.log2(bin.from) + 0.5) * width, top = y(bin.flows.estimate);
    chart.append(
      svg('rect', { class: 'bar', x: middle - 0.42 * width, y: top, width: 0.84 * width, height: f.bottom - top },
        svg('title', {}, `${grouped(bin.flows.estimate)} flows of ${grouped(bin.from)} to ${grouped(bin.to)} packets (${margin(bin.flows)})`)),
      svg('path', { class: 'whisker', d: `M${middle - 4},${y(bin.flows.low)}h8m-4,0V${y(bin.flows.high)}m-4,0h8` }));
  }
  for (let column = 0; column < columns; column += Math.ceil(48 / width)) {
    chart.append(svg('text', { x: f.left + (column + 0.5) * width, y: f.bottom + 16, 'text-anchor': 'middle' }, 2 ** (column % 10) + ['', 'K', 'M', 'G', 'T', 'P'][Math.floor(column / 10)]));
  }
  chart.append(svg('text', { x: (f.left + f.width) / 2, y: f.height - 4, 'text-anchor': 'middle' }, 'packets in the flow, from this many to twice as many'));
  return chart;
}

/** A bar with its interval, on a scale from least to most. @param {Estimate} e @param {number} least @param {number} most */
function errorBar(e, least, most) {
  /** @param {number} value */
  const at = (value) => 100 * (value - least) / (most - least || 1);
  const [low, high] = [`${at(e.low)}%`, `${at(e.high)}%`];
  return svg('svg', { role: 'img' },
    svg('title', {}, `${grouped(e.estimate)}, from ${grouped(e.low)} to ${grouped(e.high)}`),
    svg('rect', { class: e.estimate < 0 ? 'bar fall' : 'bar', x: `${at(Math.min(0, e.estimate))}%`, width: `${Math.abs(at(e.estimate) - at(0))}%`, height: 14, rx: 2 }),
    e.low !== e.high && svg('g', { class: 'whisker' }, svg('line', { x1: low, x2: high, y1: 7, y2: 7 }),
      ...[low, high].map((end) => svg('line', { x1: end, x2: end, y1: 3, y2: 11 }))));
}
