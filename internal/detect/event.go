package detect

import (
	"encoding/json"
	"errors"
	"net/netip"
	"regexp"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect/flowspec"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

// The states of an event. Actions get the first and the last.
const (
	Started = "start"
	Ongoing = "ongoing"
	// Unknown is an event whose traffic is not being measured. It is not over.
	Unknown = "unknown"
	Ended   = "end"
)

// UnknownLimit is how long an event stays unknown before it is ended as interrupted.
const UnknownLimit = 5 * time.Minute

// Event is an attack.
type Event struct {
	ID    string `json:"id"`
	State string `json:"state"`
	// Victim is the protected address, or prefix. In an outbound event it is the sender.
	Victim    string `json:"victim"`
	Direction string `json:"direction"`
	Kind      string `json:"kind"`
	// Vector is the kind of packets that a carpet bombing is made of.
	Vector string `json:"vector,omitempty"`
	Rule   string `json:"rule"`

	Start time.Time `json:"start"`
	Peak  time.Time `json:"peak"`
	// Last is when the traffic was last high. That becomes End, once it has stayed low.
	Last time.Time `json:"last"`
	End  time.Time `json:"end,omitzero"`

	// The rates at the peak, of all that the rule counts.
	PacketsPerSecond interval.Estimate `json:"packets_per_second"`
	BitsPerSecond    interval.Estimate `json:"bits_per_second"`
	// A scan has its source, and the most addresses that it reached in an epoch.
	Scanner string            `json:"scanner,omitempty"`
	Peers   interval.Estimate `json:"peers,omitzero"`

	Filter string `json:"filter"`
	// Match is the filter as FlowSpec rules, and Tcpdump is those rules for frames with or without VLAN tags.
	Match   flowspec.Match `json:"match,omitempty"`
	Tcpdump string         `json:"tcpdump,omitempty"`
	// The shares that the filter takes of the attack's packets, and of those that the victim usually gets. Nil is unknown.
	AttackShare *interval.Estimate `json:"attack_share"`
	UsualShare  *interval.Estimate `json:"usual_share"`
	// Arriving is what each tap has lately seen. Behind the filter, that is what still gets through.
	Arriving []Arrival `json:"arriving,omitempty"`

	Sources      []Part   `json:"sources"`
	Destinations []Part   `json:"destinations"`
	Taps         []string `json:"taps"`
	// FoundBy are the agents that decided so, and "network", "sflow" or "netflow" for a collector.
	FoundBy []string `json:"found_by"`

	// Capture is the path of its sampled headers in the API. Only a collector's answers have it.
	Capture string `json:"capture,omitempty"`

	// Replay is set where the traffic was long past when it was judged.
	Replay bool `json:"replay,omitempty"`
	// Interrupted says that it ended because measuring did.
	Interrupted bool `json:"interrupted,omitempty"`
}

// Part is an address with its share of an attack.
type Part struct {
	Addr  string  `json:"addr"`
	Share float64 `json:"share"`
}

// Arrival is what one tap saw of the traffic that an event's rule counts, in the few seconds before a time.
type Arrival struct {
	Tap              string            `json:"tap"`
	At               time.Time         `json:"at"`
	PacketsPerSecond interval.Estimate `json:"packets_per_second"`
	BitsPerSecond    interval.Estimate `json:"bits_per_second"`
	// Matching is the packets a second that the event's filter picks.
	Matching interval.Estimate `json:"matching_packets_per_second"`
}

// maxTaps bounds an event's lists of names.
const maxTaps = 32

// MaxNames is that bound, for those who join events.
const MaxNames = maxTaps

// Finding is one detector's word on an event. It is what agents send and collectors store.
type Finding struct {
	Event
	Revision int `json:"revision"`
	// Noticed is when the detector first told of it. An event has the id of its first finding.
	Noticed time.Time `json:"noticed"`
	// Afterwards is what arrived once the traffic had fallen. It counts if another detector saw the attack go on.
	Afterwards []Arrival `json:"afterwards,omitempty"`
	// Scope tells apart the detectors of one name: it is the length of the network's epochs, or a device's address.
	Scope string `json:"scope,omitempty"`
	// Patience is the seconds within which the detector speaks again if it is measuring. Released detectors do not say.
	Patience int `json:"patience,omitempty"`
	// Final marks an interruption that ends the event. Without it, an interruption says only that measuring has stopped.
	Final bool `json:"final,omitempty"`
}

// Marshal encodes a finding.
func (f *Finding) Marshal() []byte {
	data, _ := json.Marshal(f) // its numbers are finite
	return data
}

var identifier = regexp.MustCompile(`^[0-9a-f]{16}$`)

// UnmarshalFinding refuses what would not be safe to hand to an action.
func UnmarshalFinding(data []byte) (f Finding, err error) {
	if err := json.Unmarshal(data, &f); err != nil {
		return f, err
	}
	f.Capture = "" // the page links to it, so only a collector may set it
	return f, f.Check()
}

// Check refuses what would not be safe to hand to an action.
func (f *Finding) Check() error {
	err := f.checkNames()
	if err != nil {
		return err
	}
	return f.checkFilter()
}

func (e *Event) checkNames() error {
	_, scannerOK := asPrefix(e.Scanner)
	_, victimOK := asPrefix(e.Victim)
	if !victimOK || !scannerOK && e.Scanner != "" || !identifier.MatchString(e.ID) || e.Start.IsZero() ||
		!slices.Contains([]string{Inbound, Outbound}, e.Direction) || max(len(e.Taps), len(e.FoundBy), len(e.Sources), len(e.Destinations)) > maxTaps {
		return errors.New("an event lacks its id, start, direction or victim, or has too long a list")
	}
	return nil
}

// VictimPrefix is the Victim of an event that has passed Check.
func (e *Event) VictimPrefix() netip.Prefix {
	prefix, _ := asPrefix(e.Victim)
	return prefix
}

func asPrefix(text string) (netip.Prefix, bool) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(addr, addr.BitLen()), addr.Zone() == ""
	}
	prefix, err := netip.ParsePrefix(text)
	return prefix, err == nil
}

func nameOf(prefix netip.Prefix) string {
	if prefix.IsSingleIP() {
		return prefix.Addr().String()
	}
	return prefix.String()
}

func hostOf(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

func moment(nanos int64) time.Time { return time.Unix(0, nanos).UTC().Truncate(time.Millisecond) }
