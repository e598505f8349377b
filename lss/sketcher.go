package lss

import (
	"fmt"

	"github.com/sketchtap/sketchtap/internal/base/cuckoo"
)

// Limits on Options.
const (
	MaxClusters = 100
	MaxFlows    = 1 << 22
)

const (
	// maxHeld bounds the records that wait for the first model.
	maxHeld = 1 << 21
	// A window has room for this much more than the last one held, or after one that filled up, surge.
	headroom, surge = 1.25, 4
	fewestFlows     = 1024
	// maxSubflows is how many subflows a Jellyfish window makes room for, for each flow allowed.
	maxSubflows = 8
)

// Options configure a Sketcher.
type Options struct {
	Jellyfish bool
	Flows     int     // a window closes when it has this many
	Clusters  int     // the papers use 30
	Buckets   float64 // for each flow; the papers use 0.1
	Linear    bool    // cluster on sizes, as the papers do, rather than on their logarithms
}

// DefaultOptions are for LSS.
func DefaultOptions() Options { return Options{Flows: 1 << 20, Clusters: 30, Buckets: 0.1} }

// Check names the first option that is out of range.
func (o Options) Check() error {
	switch {
	case o.Flows < 1 || o.Flows > MaxFlows:
		return fmt.Errorf("a window of %d flows is not between 1 and %d", o.Flows, MaxFlows)
	case o.Clusters < 1 || o.Clusters > MaxClusters:
		return fmt.Errorf("%d clusters is not between 1 and %d", o.Clusters, MaxClusters)
	case !(o.Buckets > 0 && o.Buckets <= 1):
		return fmt.Errorf("%v buckets a flow is not above 0 and at most 1", o.Buckets)
	}
	return nil
}

// Sketcher sketches records, one window after another. Each window's model and table sizes come
// from the one before, and the first holds its records until it can train on them.
//
// It allocates and trains, so it belongs off the packet path. It is for one goroutine.
type Sketcher struct {
	options Options
	emit    func(*Window)

	model           *model
	flows, subflows int // expected in the next window
	room            float64
	open            openWindow

	held      []Record
	heldSizes map[uint64]uint64
}

// NewSketcher calls emit with each window as it closes.
func NewSketcher(options Options, emit func(*Window)) (*Sketcher, error) {
	return &Sketcher{options: options, emit: emit, heldSizes: map[uint64]uint64{}}, options.Check()
}

// Add loses no record: a window that has its flows, or whose tables are full, closes early.
func (s *Sketcher) Add(records []Record) {
	for _, r := range records {
		switch {
		case r.Value == 0:
		case s.model == nil:
			s.held = append(s.held, r)
			if s.heldSizes[r.Hash] += r.Value; len(s.held) == maxHeld || len(s.heldSizes) == s.options.Flows {
				s.start(surge)
			}
		default:
			if s.open == nil {
				s.open = s.newWindow()
			}
			if s.open.add(r); s.open.full() || s.open.flows() == s.options.Flows {
				s.close(surge)
			}
		}
	}
}

// Close ends the window, as at the end of a period of time.
func (s *Sketcher) Close() {
	if len(s.held) > 0 {
		s.start(1.01)
	}
	if s.open != nil {
		s.close(headroom)
	}
}

func (s *Sketcher) start(room float64) {
	values, held := histogram{}, s.held
	if s.options.Jellyfish {
		for _, r := range held {
			values[r.Value]++
		}
	} else {
		for _, size := range s.heldSizes {
			values[size]++
		}
	}
	s.learn(values, len(s.heldSizes), room)
	s.held, s.heldSizes = nil, nil
	s.Add(held)
}

func (s *Sketcher) learn(values histogram, flows int, room float64) {
	s.model, s.flows, s.subflows, s.room = train(values, s.options.Clusters, scaleOf(s.options.Linear)), flows, values.items(), room
}

func (s *Sketcher) close(room float64) {
	window, values := s.open.seal()
	s.open = nil
	s.learn(values, window.Flows(), room)
	s.emit(window)
}

func (s *Sketcher) newWindow() openWindow {
	capacity := min(max(int(s.room*float64(s.flows)), fewestFlows), s.options.Flows)
	expected := min(max(s.flows, int(float64(capacity)/headroom)), capacity)
	clusters := newClusters(s.model, int(s.options.Buckets*float64(expected)))
	if !s.options.Jellyfish {
		return &openLSS{model: s.model, clusters: clusters, sizes: cuckoo.New[uint64](capacity)}
	}
	j := &openJellyfish{model: s.model, clusters: clusters, tracker: cuckoo.New[uint32](capacity), values: histogram{}}
	subflows := min(s.room*float64(max(s.subflows, fewestFlows)), maxSubflows*float64(max(s.options.Flows, fewestFlows)))
	for _, c := range s.model.classes {
		// A rare cluster's count swings most, so each gets a little of the whole as well.
		j.filters = append(j.filters, cuckoo.New[struct{}](int(subflows*(min(c.density, 1)+(s.room-1)/s.room/100))+64))
	}
	return j
}
