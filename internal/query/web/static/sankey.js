// The Sankey diagram of two dimensions.

/** @typedef {{name: string, value: number, y: number, filled: number, order: number}} Knot */

/** @param {Line[]} lines @param {string} by @param {number} side @returns {Map<string, Knot>} largest first */
function knotsOf(lines, by, side) {
  /** @type {Map<string, number>} */
  const sums = new Map();
  for (const line of lines) {
    const name = line.parts?.[side] ?? '';
    sums.set(name, (sums.get(name) ?? 0) + averageOf(line, by).estimate);
  }
  return new Map([...sums].sort((a, b) => b[1] - a[1]).map(([name, value], order) => [name, { name, value, y: 0, filled: 0, order }]));
}

/** @param {Line} line @param {string} by */
function averageOf(line, by) {
  return /** @type {Estimate} */ (unitOf(line.average, by));
}

/** @param {Line[]} lines @param {string} by */
function sankey(lines, by) {
  if (lines.length === 0) return nothing();
  const gap = 16, thickness = 10, sides = [knotsOf(lines, by, 0), knotsOf(lines, by, 1)], most = Math.max(sides[0].size, sides[1].size);
  const { width, height } = frame(240 + gap * (most + 1), false), scale = 240 / lines.reduce((sum, line) => sum + averageOf(line, by).estimate, 0);
  const chart = svg('svg', { class: 'chart sankey', viewBox: `0 0 ${width} ${height}`, role: 'img', 'aria-label': 'Traffic between two dimensions' });
  for (const knots of sides) {
    let y = gap * (1 + (most - knots.size) / 2);
    for (const knot of knots.values()) [knot.y, y] = [y, y + knot.value * scale + gap];
  }
  const links = lines.map((line, i) => ({ line, i, ends: sides.map((knots, side) => /** @type {Knot} */ (knots.get(line.parts?.[side] ?? ''))) }));
  for (const { line, i, ends } of links.sort((a, b) => a.ends[0].order - b.ends[0].order || a.ends[1].order - b.ends[1].order)) {
    const average = averageOf(line, by), thick = average.estimate * scale, middle = width / 2;
    const [from, to] = ends.map((knot) => knot.y + (knot.filled += thick) - thick);
    const d = `M${thickness},${from}C${middle},${from} ${middle},${to} ${width - thickness},${to}v${Math.max(1, thick)}C${middle},${to + thick} ${middle},${from + thick} ${thickness},${from + Math.max(1, thick)}Z`;
    const ribbon = svg('path', { class: `ribbon ${colourOf(i, lines.length)}`, d }, svg('title', {}, `${line.name}\n${rate(average.estimate, by)} (${margin(average)})`));
    chart.append(line.filter && !isFile ? svg('a', { href: filteredTo(line.filter) }, ribbon) : ribbon);
  }
  sides.forEach((knots, side) => knots.forEach((knot) => {
    const room = Math.floor(width / 15), text = width < 600 ? knot.name : `${knot.name} · ${rate(knot.value, by)}`;
    chart.append(
      svg('rect', { class: 'knot', x: side * (width - thickness), y: knot.y, width: thickness, height: Math.max(1, knot.value * scale) }),
      svg('text', { x: side ? width - thickness - 6 : thickness + 6, y: knot.y + knot.value * scale / 2 + 4, 'text-anchor': side ? 'end' : 'start' },
        text.length > room ? `${text.slice(0, room - 1)}…` : text));
  }));
  return chart;
}
