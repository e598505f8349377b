package record

import (
	"encoding/binary"
	"slices"

	"github.com/sketchtap/sketchtap/report"
)

// Routes are the sets of taps that records passed. A route without hops is unknown.
type Routes struct {
	Taps []string
	Hops [][]report.Hop // by route
}

// RoutesOf is for the records of a digest.
func RoutesOf(d *report.Digest) Routes { return Routes{Taps: d.Taps, Hops: d.Routes} }

// Router fills Routes that were empty, and gives equal routes one number.
type Router struct {
	into   *Routes
	taps   map[string]uint32
	routes map[string]uint32
	name   []byte
}

// NewRouter writes into routes.
func NewRouter(routes *Routes) *Router {
	return &Router{into: routes, taps: map[string]uint32{}, routes: map[string]uint32{}}
}

// Tap numbers a tap.
func (r *Router) Tap(name string) uint32 {
	number, known := r.taps[name]
	if !known {
		number = uint32(len(r.into.Taps))
		r.taps[name] = number
		r.into.Taps = append(r.into.Taps, name)
	}
	return number
}

// Route numbers a list of hops, which it does not keep.
func (r *Router) Route(hops ...report.Hop) uint32 {
	r.name = r.name[:0]
	for _, hop := range hops {
		r.name = binary.LittleEndian.AppendUint32(r.name, hop.Tap)
		r.name = binary.LittleEndian.AppendUint16(r.name, hop.VLAN)
		r.name = append(r.name, hop.DSCP, 0)
		if hop.Described {
			r.name[len(r.name)-1] = 1
		}
	}
	number, known := r.routes[string(r.name)]
	if !known {
		number = uint32(len(r.into.Hops))
		r.routes[string(r.name)] = number
		r.into.Hops = append(r.into.Hops, slices.Clone(hops))
	}
	return number
}

// Adopt gives each of some other routes its number here.
func (r *Router) Adopt(from *Routes) (numbers []uint32) {
	var hops []report.Hop
	for _, theirs := range from.Hops {
		hops = append(hops[:0], theirs...)
		for i := range hops {
			hops[i].Tap = r.Tap(from.Taps[hops[i].Tap])
		}
		numbers = append(numbers, r.Route(hops...))
	}
	return numbers
}
