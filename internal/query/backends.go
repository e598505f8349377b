package query

import (
	"cmp"
	"context"
	"slices"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/report"
)

// Backends are a collector's stores, which are never added together.
type Backends struct {
	Agents         Backend
	SFlow, NetFlow Backend // nil if there is none
	// Behind lists the NetFlow exporters whose records wait for a template or a sampling rate.
	Behind    []string
	Directory traffic.Directory
	// Accounts, unless empty, are the hosts whose usage is worked out from records where none was kept.
	Accounts report.AccountList
	// Events lists the attacks that overlap a range, the latest first. It may be nil.
	Events func(ctx context.Context, from, to int64) ([]detect.Event, error)
	// Rules, which may be nil, and Exempt are those in use. Suggestions and trials take their defaults from them.
	Rules  *detect.Rules
	Exempt detect.Exempt
}

// choice is the store that a query goes to.
type choice struct {
	Backend
	devices string // its source, unless it is the agents'
	notes   []string
}

// ofDevices lists the stores of switches' and routers' exports.
func (b Backends) ofDevices() []choice {
	return slices.DeleteFunc([]choice{{Backend: b.SFlow, devices: estimate.FromSFlow}, {Backend: b.NetFlow, devices: estimate.FromNetFlow}}, func(c choice) bool { return c.Backend == nil })
}

// choose takes the source that is asked for, or else the first that has traffic in the scope: agents, sFlow or NetFlow.
func (b Backends) choose(ctx context.Context, scope Scope, source string) (chosen choice, err error) {
	name, ofDevices := estimate.DeviceSourceNames[source]
	switch i := slices.IndexFunc(b.ofDevices(), func(c choice) bool { return c.devices == source }); {
	case ofDevices && i < 0:
		return chosen, &ParameterError{"source", name + " comes from a collector's --" + source + "-listen"}
	case ofDevices:
		chosen = b.ofDevices()[i]
	case source == "":
		chosen, err = b.chooseByTraffic(ctx, scope)
	default:
		chosen.Backend = b.Agents
	}
	if chosen.devices == estimate.FromNetFlow {
		chosen.notes = append(chosen.notes, listNote("records are left out until their template or sampling rate comes from ", b.Behind)...)
	}
	return chosen, err
}

func (b Backends) chooseByTraffic(ctx context.Context, scope Scope) (choice, error) {
	var reporting, idle []choice
	for _, c := range b.ofDevices() {
		taps, err := c.Taps(ctx, scope)
		switch {
		case err != nil:
			return c, err
		case slices.ContainsFunc(taps, func(t TapState) bool { return t.Frames > 0 }):
			reporting = append(reporting, c)
		case slices.ContainsFunc(taps, func(t TapState) bool { return t.Epochs > 0 }):
			idle = append(idle, c)
		}
	}
	chosen := choice{Backend: b.Agents}
	if len(reporting)+len(idle) == 0 {
		return chosen, nil
	}
	own, err := b.Agents.Taps(ctx, scope)
	if !slices.ContainsFunc(own, func(t TapState) bool { return t.Epochs > 0 }) {
		chosen, reporting = append(reporting, idle...)[0], reporting[min(1, len(reporting)):]
	}
	for _, other := range reporting {
		chosen.notes = append(chosen.notes, estimate.DeviceSourceNames[other.devices]+" from switches is left out; ask for source "+other.devices+" to see it")
	}
	return chosen, err
}

// View is the traffic of a scope, from the source that is named or else from the best.
func (b Backends) View(ctx context.Context, scope Scope, source string) (*reconcile.View, error) {
	backend, err := b.choose(ctx, scope, source)
	if err != nil {
		return nil, err
	}
	scope.Windows = estimate.WantsWindows(source)
	shared, err := backend.View(ctx, scope)
	if err != nil {
		return nil, err
	}
	taps, err := backend.Taps(ctx, scope)
	if err != nil {
		return nil, err
	}
	view, err := shared.Using(cmp.Or(backend.devices, source))
	if err != nil {
		return nil, err
	}
	view.Note(tapNotes(taps, scope)...)
	// A collector knows live agents' clocks from the bus.
	if wider := scope.Surroundings(); view.MayHideSkew() && (wider.From != scope.From || wider.To != scope.To) &&
		slices.ContainsFunc(taps, func(t TapState) bool { return t.Kind == Replay }) {
		if longer, err := backend.View(ctx, wider); err == nil { // else it is too much to read
			view.LearnSkew(longer)
		}
	}
	view.Note(backend.notes...)
	return view, nil
}

func interfaces(ctx context.Context, b Backends, r Request) (Interfaces, error) {
	view, err := b.View(ctx, r.Scope, estimate.FromSFlow)
	if err != nil {
		return Interfaces{}, err
	}
	return Interfaces(estimate.InterfacesOf(view.Taps, view.From, view.To)), nil
}
