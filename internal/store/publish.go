package store

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	weighted "github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
)

// smallNetwork is the most agents that have records of their own stored beside the network's.
const smallNetwork = 8

// An edition goes in parts of about this size, so that a few pages can be read without the rest.
const editionPart = 32 << 10

// publication is the making of one period's edition.
type publication struct {
	*Store
	level   int
	label   bus.Label
	network *itinerary
	agents  []string
	taps    []*record // of the rollup that it is made from, if it is
	origins origins
}

// publish stores a period's edition: from its children's, or else from what is left of the period itself.
func (s *Store) publish(ctx context.Context, level int, start int64) error {
	_, _, err := s.sync(ctx)
	if err != nil || s.readOnly.Load() {
		return err
	}
	p := s.planEdition(level, start)
	if p == nil { // another collector was quicker, or a Report has just come
		return nil
	}
	err = p.readOrigins(ctx)
	if err != nil {
		return err
	}
	var data []byte
	for most := mostRecords; len(data) == 0 || len(data) > report.MaxSize; most /= 2 {
		data, err = p.encode(ctx, most)
		if err != nil {
			return err
		}
	}
	err = p.keepUsage(ctx)
	if err != nil {
		return err
	}
	return s.sendEdition(ctx, p.label, data)
}

func (s *Store) sendEdition(ctx context.Context, label bus.Label, data []byte) error {
	label.Edition.PartSize = uint64(max(editionPart, (len(data)+bus.MaxParts-1)/bus.MaxParts))
	return bus.Parcel{Label: label, Data: data}.Send(ctx, s.js, s.names.recordSubject)
}

func (s *Store) planEdition(level int, start int64) *publication {
	s.lock.Lock()
	defer s.lock.Unlock()
	n := s.node(level, start)
	if n.isCurrent() || n.period == nil && n.folder == nil || s.liesUnderFinest(n) {
		return nil
	}
	p := &publication{Store: s, level: level, network: &itinerary{store: s, from: n.start, to: n.end(), grade: grades[level][0]}}
	p.label = bus.Label{Start: start, Length: levels[level], ID: rand.Uint64(), Rollup: bus.Rollup{Through: n.newest(), Reports: n.count()}}
	if n.period != nil {
		p.label.Rollup.Arrived = uint64(n.period.lastArrival.UnixNano())
	}
	if n.needsRollup() {
		p.label.Rollup.Through, p.taps = max(n.newest(), n.rollup().through()), n.rollup().taps
	}
	if n.isFinest() {
		p.label.Edition.Children = noChildren
		p.network.visit(n)
		return p
	}
	for _, child := range n.children() {
		if !child.isCurrent() {
			return nil
		}
		p.label.Edition.Children |= childBit(child.level, child.start)
		p.network.addEdition(child, gradeFor(grades[child.level], p.network.grade))
	}
	return p
}

func (s *Store) liesUnderFinest(n node) bool {
	for level := n.level + 1; level <= topLevel; level++ {
		if s.node(level, n.start).isFinest() {
			return true
		}
	}
	return false
}

// readOrigins finds which Reports the edition has, and of which agents.
func (p *publication) readOrigins(ctx context.Context) error {
	isCrowd, isWhole := false, p.level == 0
	for _, st := range p.network.steps {
		var known origins
		if st.edition != nil {
			source := p.sourceOf(ctx, st.edition)
			listing, err := readContents(source)
			if err == nil {
				known, err = listing.readOrigins(source)
			}
			if err != nil {
				return p.checkEdition(st.edition, err)
			}
			p.agents = append(p.agents, listing.agents...)
			isCrowd, isWhole = isCrowd || listing.agents == nil, isWhole && st.edition.Edition.Whole != 0
			p.label.Rollup.Arrived = max(p.label.Rollup.Arrived, st.edition.Rollup.Arrived)
		}
		for _, pl := range st.fresh {
			added, err := p.originsOf(ctx, pl, st.edition, known)
			if err != nil {
				return err
			}
			p.origins, isWhole = append(p.origins, added...), isWhole && !pl.hasRollups()
		}
		p.origins = append(p.origins, known...)
	}
	// Of two that are equal, the one with the later count of damage comes first, and stays.
	slices.SortStableFunc(p.origins, origin.compare)
	p.origins = slices.CompactFunc(p.origins, func(a, b origin) bool { return a.compare(b) == 0 })
	slices.Sort(p.agents)
	p.agents = slices.Compact(p.agents)
	if isCrowd || len(p.agents) > smallNetwork {
		p.agents = nil
	}
	if isWhole {
		p.label.Edition.Whole = 1
	}
	p.label.Edition.Agents, p.label.Rollup.Damaged = uint64(len(p.agents)), p.origins.damaged()
	return nil
}

// originsOf lists what a plan adds to an edition, which may be nil. It notes the agents too.
func (p *publication) originsOf(ctx context.Context, pl *plan, edition *record, known origins) (list origins, err error) {
	change := revision{reports: pl}
	if edition != nil {
		change = revise(pl, edition, known)
	}
	if change.reports == nil {
		return nil, nil
	}
	made, err := p.reconcileChange(ctx, change, p.network.steps[0].rollup)
	if err != nil {
		return nil, err
	}
	unexplained := made.damaged
	for _, r := range change.reports.taps {
		if r.Rollup.Through != 0 {
			continue
		}
		o := originOf(r.name())
		if r.reported.Load() && unexplained > 0 {
			o.damaged, unexplained = 1, unexplained-1
		}
		list, p.agents = append(list, o), append(p.agents, r.Agent)
	}
	if unexplained > 0 { // their labels are lost too
		list = append(list, origin{start: pl.from, damaged: uint32(unexplained)})
	}
	if !pl.hasRollups() {
		return list, nil
	}
	rolled, err := p.originsOfRollup(ctx)
	return append(list, rolled...), err
}

func (p *publication) originsOfRollup(ctx context.Context) (list origins, err error) {
	for _, tap := range p.taps {
		p.agents = append(p.agents, tap.Agent)
	}
	if len(p.taps) > crowdTaps {
		return origins{unlisted}, nil
	}
	m := &merging{Store: p.Store}
	err = inOrderOf(ctx, m.readers(), p.taps, m.read, func(r *report.Report) error {
		for _, o := range r.Origins {
			list = append(list, originOf(reportName{tapName{r.Taps[0].Agent, r.Taps[0].Input}, o.Start, o.ID}))
		}
		return nil
	})
	return list, err
}

// encode keeps at most so many records of each kind whole.
func (p *publication) encode(ctx context.Context, most int) ([]byte, error) {
	d := &draft{agents: p.agents}
	owners := []string{""}
	if len(p.agents) > 1 {
		owners = append(owners, p.agents...)
	}
	for _, agent := range owners {
		var tables weighted.Tables
		for _, kind := range p.kinds() {
			found, err := p.fetch(ctx, p.pathOf(agent, kind))
			if err != nil {
				return nil, err
			}
			if agent == "" {
				p.describe(kind, found.pieces)
			}
			if kind == weighted.Flows {
				err = p.addSpared(ctx, d, agent, found.pieces)
			}
			if err != nil {
				return nil, err
			}
			tables[kind], err = p.bind(ctx, d, blockName{agent: agent, kind: kind}, found.pieces, most)
			if err != nil {
				return nil, err
			}
		}
		d.addThinned(agent, p.level, tables)
	}
	err := p.addUsage(ctx, d)
	return d.encode(p.origins), err
}

// pathOf narrows the network's steps to one agent, unless that is empty.
func (p *publication) pathOf(agent string, kind weighted.Kind) *itinerary {
	it := &itinerary{to: math.MaxInt64, agent: agent, kind: kind}
	for _, st := range p.network.steps {
		all := st.fresh
		st.fresh = nil
		for _, pl := range all {
			own := p.narrow(pl, agent)
			if len(own.taps)+len(own.merged) > 0 {
				st.fresh = append(st.fresh, own)
			}
		}
		if st.edition != nil || len(st.fresh) > 0 {
			it.steps = append(it.steps, st)
		}
	}
	return it
}

func (p *publication) narrow(pl *plan, agent string) *plan {
	if agent == "" {
		return pl
	}
	own := &plan{from: pl.from, to: pl.to, agent: agent, damaged: pl.damaged, lead: pl.lead, mayRepeat: pl.mayRepeat}
	if len(pl.merged) > 0 {
		own.add(p.taps)
	}
	own.add(pl.taps)
	return own
}

// describe puts into the label what a query needs to plan with.
func (p *publication) describe(kind weighted.Kind, pieces []*piece) {
	first, last := int64(math.MaxInt64), int64(0)
	var records, spans uint64
	for _, piece := range pieces {
		records += uint64(piece.share())
		spans += uint64(len(piece.spans))
		first, last = min(first, piece.start()), max(last, piece.end())
	}
	if len(pieces) == 0 {
		first, last = p.network.from, p.network.to
	}
	if kind == weighted.Packets {
		p.label.Edition.Packets = records
		return
	}
	p.label.Edition.Flows, p.label.Rollup.Epochs = records, spans
	p.label.Rollup.First, p.label.Rollup.Last = uint64(first), uint64(last)
}

func (p *piece) start() int64 { return p.Spans[p.spans[0]].Start }

func (p *piece) end() int64 { return p.Spans[p.spans[len(p.spans)-1]].End }

// share is about how many records its spans have.
func (p *piece) share() int { return p.Records * len(p.spans) / len(p.Spans) }

func sortPieces(pieces []*piece) {
	slices.SortStableFunc(pieces, func(a, b *piece) int { return cmp.Compare(a.start(), b.start()) })
}
