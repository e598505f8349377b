package paths

import (
	"cmp"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// Routes are sized by stratified sampling. A packet's stratum is the quietest point that it passed, if that
// has a much sharper sample than the network. A flow of repeated packets is a stratum, and so is all the rest.
// The total is shared out over the strata by least squares, and each stratum over its routes.

// The two measures.
const inPackets, inBytes = 0, 1

// unknownRoute stands for traffic of which no sample shows the way.
const unknownRoute = -1

// weights add up samples, in each measure.
type weights [2]struct{ sum, squares float64 }

func (w *weights) add(packets, bytes float64) {
	for measure, amount := range [...]float64{packets, bytes} {
		w[measure].sum += amount
		w[measure].squares += amount * amount
	}
}

func (w *weights) addSample(s *sample) {
	w.add(float64(s.packets), float64(s.packets)*float64(s.seen[0].length))
}

// figure is the Horvitz-Thompson estimate.
func (w *weights) figure(measure int, chance float64) interval.Figure {
	return interval.Figure{Value: w[measure].sum / chance, Variance: w[measure].squares * (1 - chance) / (chance * chance)}
}

// shareOf gives the share that these samples are of all, with Wilson's interval.
func (w *weights) shareOf(all *weights, measure int, chance float64) interval.Estimate {
	part, whole := w[measure], all[measure]
	share := part.sum / whole.sum
	scatter := whole.squares // for each unit of share * (1 - share)
	if share > 0 && share < 1 {
		scatter = part.squares*(1-share)/share + (whole.squares-part.squares)*share/(1-share)
	}
	lean := interval.Z95 * interval.Z95 * scatter * (1 - chance) / (whole.sum * whole.sum)
	half := math.Sqrt(lean*share*(1-share) + lean*lean/4)
	return interval.Estimate{Value: share, Low: (share + lean/2 - half) / (1 + lean), High: (share + lean/2 + half) / (1 + lean)}
}

// stratum is a part of the traffic that is sized on its own.
type stratum struct {
	size    [2]interval.Figure
	all     weights
	byRoute map[int32]*weights
	chance  float64 // that those samples had
	rest    bool
}

func newStratum(chance float64) *stratum {
	return &stratum{byRoute: map[int32]*weights{}, chance: chance}
}

func (s *stratum) add(route int32, packets, bytes float64) {
	s.byRoute[route] = cmp.Or(s.byRoute[route], &weights{})
	s.byRoute[route].add(packets, bytes)
	s.all.add(packets, bytes)
}

// oneRoute is a stratum that all goes one way.
func oneRoute(route int32, packets, bytes interval.Figure) *stratum {
	s := newStratum(1)
	s.size = [2]interval.Figure{packets, bytes}
	s.add(route, 1, 1)
	return s
}

// strata sizes the traffic that the filter picks.
func (n *network) strata(floods []flood, flooded [][2]interval.Figure) (strata []*stratum) {
	var quiet []int // the quietest first
	for i, distorted := range n.survey.Distorted() {
		if !distorted && n.points[i].chance >= muchSharper*n.survey.PacketScale.Chance {
			quiet = append(quiet, i)
		}
	}
	slices.SortStableFunc(quiet, func(a, b int) int { return cmp.Compare(n.points[b].chance, n.points[a].chance) })
	for i, p := range quiet {
		strata = append(strata, n.quietStratum(p, quiet[:i], flooded[p]))
	}
	for _, f := range floods {
		if f.picked {
			strata = append(strata, oneRoute(f.route, f.Packets, f.Bytes))
		}
	}
	strata = append(strata, n.restStratum(quiet))
	return slices.DeleteFunc(strata, func(s *stratum) bool { return s.all[inPackets].sum == 0 })
}

func (s *sample) passesAny(points []int) bool {
	return slices.ContainsFunc(s.seen, func(seen sighting) bool { return slices.Contains(points, seen.point) })
}

// quietStratum takes its size from the point's own counters and sample, and its routes from what all neighbours can tell.
func (n *network) quietStratum(at int, quieter []int, flooded [2]interval.Figure) *stratum {
	p := n.points[at]
	quieter = slices.DeleteFunc(slices.Clone(quieter), func(other int) bool { return !slices.Contains(p.neighbours, other) })
	whole, partial := newStratum(p.routeChance), newStratum(p.chance)
	var held, asked, belonging weights
	for _, s := range p.samples {
		if s.flow.tallied {
			continue
		}
		held.addSample(s)
		if !n.canTell(quieter, s) {
			continue
		}
		asked.addSample(s)
		if !s.picked || s.passesAny(quieter) {
			continue
		}
		belonging.addSample(s)
		into := partial
		if n.canTell(p.neighbours, s) && !s.clipped {
			into = whole
		}
		into.add(s.route, float64(s.packets), float64(s.packets)*float64(s.seen[0].length))
	}
	if len(whole.byRoute) == 0 {
		whole = partial
	}
	if len(p.neighbours) == 1 {
		whole.chance = 1
	}
	for measure, counted := range [...]uint64{p.Counters.Packets(), p.Counters.IPBytes} {
		size := interval.Figure{Value: float64(counted) - flooded[measure].Value, Variance: flooded[measure].Variance}
		if sampled := held.figure(measure, p.chance); sampled.Variance < size.Variance || size.Value <= 0 {
			size = sampled
		}
		share := belonging.shareOf(&asked, measure, n.chanceAt(append(quieter, at)...))
		deviation := (share.High - share.Low) / (2 * interval.Z95)
		whole.size[measure] = size.Times(interval.Figure{Value: share.Value, Variance: deviation * deviation})
	}
	return whole
}

// restStratum rests on the network's merged sample, in which the survey has undone mirrors and offloads.
func (n *network) restStratum(quiet []int) *stratum {
	rest := newStratum(n.survey.PacketScale.Chance)
	rest.rest = true
	for _, f := range n.flows {
		for _, s := range f.samples {
			if s.surveyed < 0 || !s.picked || s.clipped || f.tallied || s.passesAny(quiet) {
				continue
			}
			packets, bytes := n.survey.OnTheWire(int(s.surveyed))
			if packets > 0 {
				rest.add(s.route, packets, bytes)
			}
		}
	}
	rest.size = [2]interval.Figure{rest.all.figure(inPackets, rest.chance), rest.all.figure(inBytes, rest.chance)}
	if len(n.survey.Points) == 1 {
		rest.chance = 1
	}
	return rest
}

// sizeRoutes gives sizes that add up to the total.
func sizeRoutes(strata []*stratum, total interval.Basis) map[int32][2]interval.Estimate {
	var sum interval.Figure
	for _, s := range strata {
		sum.Add(s.size[inPackets])
	}
	// Records can know of traffic that has no sample.
	gap := total.Packets.Value - sum.Value
	unsampled := gap > deviations*(math.Sqrt(sum.Variance)+(total.Packets.Value-total.Packets.Low)/interval.Z95)
	if gap > 0 && len(strata) == 0 || unsampled && !slices.ContainsFunc(strata, func(s *stratum) bool { return s.rest }) {
		bytes := gap * total.Bytes.Value / total.Packets.Value
		strata = append(strata, oneRoute(unknownRoute, interval.Figure{Value: gap, Variance: gap * gap}, interval.Figure{Value: bytes, Variance: bytes * bytes}))
	}
	packets, bytes := shareOut(strata, inPackets, total.Packets), shareOut(strata, inBytes, total.Bytes)
	sizes := map[int32][2]interval.Estimate{}
	for route := range packets {
		sizes[route] = [2]interval.Estimate{packets[route], bytes[route]}
	}
	return sizes
}

// fit moves each stratum in proportion to its variance until they make the total. It also gives each one's part of that move.
func fit(strata []*stratum, measure int, total float64) (values, parts []float64) {
	const tiny = 1e-9 // so that strata which are all exact move by their size
	var sum, variance, fitted float64
	for _, s := range strata {
		sum += s.size[measure].Value
		variance += s.size[measure].Variance + tiny*s.size[measure].Value
	}
	for _, s := range strata {
		size := s.size[measure]
		part := (size.Variance + tiny*size.Value) / variance
		value := max(size.Value+part*(total-sum), tiny*size.Value)
		values, parts = append(values, value), append(parts, part)
		fitted += value
	}
	for i := range values {
		values[i] *= total / fitted
	}
	return values, parts
}

func shareOut(strata []*stratum, measure int, total interval.Estimate) map[int32]interval.Estimate {
	type row struct {
		value        float64
		below, above float64 // squares of how far the interval reaches
		part         float64 // of the total's error
	}
	rows := map[int32]row{}
	values, parts := fit(strata, measure, total.Value)
	for i, s := range strata {
		variance := s.size[measure].Variance * (1 - parts[i])
		for route, samples := range s.byRoute {
			share, r := samples.shareOf(&s.all, measure, s.chance), rows[route]
			common := interval.Z95 * interval.Z95 * variance * share.Value * share.Value
			r.value += values[i] * share.Value
			below, above := values[i]*(share.Value-share.Low), values[i]*(share.High-share.Value)
			r.below += common + below*below
			r.above += common + above*above
			r.part += parts[i] * share.Value
			rows[route] = r
		}
	}
	sizes := map[int32]interval.Estimate{}
	for route, r := range rows {
		value := math.Round(r.value)
		below := math.Hypot(math.Sqrt(r.below), r.part*(total.Value-total.Low))
		above := math.Hypot(math.Sqrt(r.above), r.part*(total.High-total.Value))
		sizes[route] = interval.Estimate{Value: value, Low: math.Round(value - below), High: math.Round(value + above)}.Within(0, total.High)
	}
	return sizes
}
