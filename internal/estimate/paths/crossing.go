package paths

import (
	"cmp"
	"math"
	"slices"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

// A packet that is seen at one point and at no later one may have been lost, or may have ended, turned off,
// or come at the edge of the range. Its flow's other packets tell which.

// crossing is what one flow shows of one hop. The counts are of samples, but for those of the counters.
type crossing struct {
	flow int
	hop  reconcile.Pair // from a to b

	passed        float64
	first, last   int64   // of those, at a
	inner         []trial // those that have a packet that passed both before and after them
	missing       float64 // of the inner ones
	appeared      float64 // at b and not before it, between two that passed
	outer         float64 // not inner
	leading       float64 // missing before the first that passed
	trailing      []int64 // the times of those missing after the last
	appearedOuter float64
	excused       float64 // missing while b saw nothing at all
	exposed       bool    // no later point would show it if b had missed a packet itself

	counted          bool
	entered, deficit float64 // by the exact counters
}

// trial is a sample that should have passed.
type trial struct {
	at   int64
	lost bool
}

// comparable reports whether both points would know a packet of the flow for the same one.
func (j *journeys) comparable(flow int, hop reconcile.Pair) bool {
	const bareACK = 128
	d, kind := &j.Files[flow], reconcile.KindOf(&j.Evidence[flow].Key)
	a, b := d.Find(hop.A), d.Find(hop.B)
	merges := j.Points[hop.A].Mtu+j.Points[hop.B].Mtu > 0 && kind.Proto == traffic.TCP && a.SampledBytes > bareACK*a.SampledPackets
	l := j.Links[reconcile.Pair{A: min(hop.A, hop.B), B: max(hop.A, hop.B)}]
	return !d.Repeating && !j.Evidence[flow].Repeats && !merges && j.Alterations(kind, a, b) == 0 && (l == nil || !l.Rewrites())
}

// crossings follows a flow's samples, which are in order, over each hop that any of them passed.
func (j *journeys) crossings(flow int, samples []int, picked func(int) bool, unclean func(point int) bool) (list []*crossing) {
	find := func(hop reconcile.Pair) *crossing {
		if i := slices.IndexFunc(list, func(c *crossing) bool { return c.hop == hop }); i >= 0 {
			return list[i]
		}
		list = append(list, &crossing{flow: flow, hop: hop, first: math.MaxInt64, exposed: true})
		return list[len(list)-1]
	}
	spans := map[int][2]int64{} // in which something went on from a point
	longest := map[int]uint32{}
	for _, i := range samples {
		way := j.ways[i]
		for k := 0; k+1 < len(way); k++ {
			c, at := find(reconcile.Pair{A: way[k].Point, B: way[k+1].Point}), way[k].First
			c.passed, c.first, c.last = c.passed+1, min(c.first, at), max(c.last, at)
			c.exposed = c.exposed && !slices.ContainsFunc(way[k+1:], func(later *reconcile.Sighting) bool { return !unclean(later.Point) })
			spans[c.hop.A] = [2]int64{min(cmp.Or(spans[c.hop.A][0], at), at), max(spans[c.hop.A][1], at)}
			longest[c.hop.A] = max(longest[c.hop.A], way[k].Length)
		}
	}
	latest := map[int]*crossing{} // a missing packet is put on the hop that the one before it took
	for _, c := range slices.Backward(list) {
		latest[c.hop.A] = c
	}
	for _, i := range samples {
		way := j.ways[i]
		for k, seen := range way {
			if k+1 < len(way) {
				latest[seen.Point] = find(reconcile.Pair{A: seen.Point, B: way[k+1].Point})
			}
			c, lost := latest[seen.Point], k+1 == len(way)
			// A longer packet than any that passed may have been cut into fragments.
			if c != nil && picked(i) && (seen.Length <= longest[seen.Point] || j.Points[c.hop.B].Findings.Fragments == 0) {
				c.try(seen, lost, spans[seen.Point])
			}
		}
		for _, c := range list {
			if c.hop.B == way[0].Point && picked(i) {
				c.appear(j.timeAt(i, c.hop.A), way[0].Timed)
			}
		}
	}
	return slices.DeleteFunc(list, func(c *crossing) bool { return !j.comparable(flow, c.hop) || 4*c.appeared > c.passed && c.appeared > 1 })
}

func (c *crossing) try(seen *reconcile.Sighting, lost bool, span [2]int64) {
	at := seen.First
	switch {
	// With only epochs for times, any other packet that passed in the same one will do.
	case span[0] < at && at < span[1] || !seen.Timed && span[0] <= at && at <= span[1] && (lost || c.passed > 1):
		if c.inner = append(c.inner, trial{at, lost}); lost {
			c.missing++
		}
		return
	case lost && at <= span[0]:
		c.leading++
	case lost:
		c.trailing = append(c.trailing, at)
	}
	c.outer++
}

func (c *crossing) appear(at int64, timed bool) {
	if c.first < at && at < c.last || !timed {
		c.appeared++
	} else {
		c.appearedOuter++
	}
}

// addCounters adds the exact counters of a flow that keeps to one chain of points.
func (j *journeys) addCounters(flow int, list []*crossing) {
	d := &j.Files[flow]
	next := map[int]int{}
	for _, c := range list {
		next[c.hop.A] = c.hop.B
	}
	if !d.Counted || len(next) != len(list) || len(list) != len(d.Witnesses)-1 {
		return
	}
	packets := func(point int) (float64, bool) {
		w := d.Find(point)
		copies, unsure := j.CopiesAt(w)
		return w.Frames / copies, unsure == interval.Leeway{}
	}
	for _, c := range list {
		entered, sure := packets(c.hop.A)
		arrived := 0.0
		for point, hops, more := c.hop.B, 0, true; more && hops < len(d.Witnesses); point, more = next[point] {
			there, sureThere := packets(point)
			arrived, sure, hops = max(arrived, there), sure && sureThere, hops+1
		}
		// A few samples at the range's edges can be allowed for. A longer run says that the flow went elsewhere.
		stray := c.leading + float64(len(c.trailing)) + c.appearedOuter
		c.counted = sure && stray < shortRun+c.passed/300 && arrived < 1.25*entered
		c.entered, c.deficit = entered, entered-arrived
	}
}

// shortRun is how many packets in a row are unlikely to be missing by chance.
const shortRun = 4

// excuse takes out the runs of missing packets during which the far point saw nothing at all.
func (j *journeys) excuse(list []*crossing) (excused float64) {
	hop := list[0].hop
	shift, inGap := int64(j.usualGap(hop.A, hop.B)), map[int]int{}
	gapOf := func(t trial) int {
		gap, heard := slices.BinarySearch(j.heard[hop.B], t.at+shift)
		if heard || !t.lost {
			return -1
		}
		return gap
	}
	if j.Points[hop.B].Findings.Examined == 0 { // it has epochs for times
		gapOf = func(t trial) int {
			epoch := t.at - t.at%j.Epoch.Microseconds()
			if gap, heard := slices.BinarySearch(j.heard[hop.B], epoch); !heard && t.lost {
				return gap
			}
			return -1
		}
	}
	for _, c := range list {
		for _, t := range c.inner {
			inGap[gapOf(t)]++
		}
	}
	for _, c := range list {
		before := len(c.inner)
		c.inner = slices.DeleteFunc(c.inner, func(t trial) bool { return gapOf(t) >= 0 && inGap[gapOf(t)] >= 2*shortRun })
		c.excused = float64(before - len(c.inner))
		c.missing, excused = c.missing-c.excused, excused+c.excused
	}
	return excused
}
