package testbed

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// Accounts is the value of an --account for each prefix, with IPv6 hosts of /64.
func Accounts(prefixes ...string) report.AccountList {
	var accounts []report.Account
	for _, text := range prefixes {
		prefix := netip.MustParsePrefix(text)
		accounts = append(accounts, report.Account{Prefix: prefix, HostBits: min(64, prefix.Addr().BitLen())})
	}
	return report.NewAccountList(accounts...)
}

// Nth is the address so far after another. For IPv6 it counts in /64s.
func Nth(first string, n int) packet.Addr {
	addr := packet.Addr(netip.MustParseAddr(first).As16())
	at := 0
	if addr.IP().Is4() {
		at = 8
	}
	binary.BigEndian.PutUint64(addr[at:], binary.BigEndian.Uint64(addr[at:])+uint64(n))
	return addr
}

// Tap feeds a Meter packet by packet.
type Tap struct {
	meter  *dataplane.Meter
	hop    int
	burst  packet.Burst
	frames [packet.MaxBurst][]byte
}

// NewTap sees frames as the tap of that number in generated traffic does.
func NewTap(options dataplane.Options, hop int) *Tap {
	return &Tap{meter: Must(dataplane.NewMeter(options)), hop: hop}
}

// See returns the frame's length on the wire.
func (t *Tap) See(p *synth.Packet) uint64 {
	frame, wire := p.AppendFrame(t.frames[t.burst.Count][:0], t.hop, 96)
	t.frames[t.burst.Count] = frame
	t.burst.Add(frame, uint32(wire))
	if t.burst.Count == packet.MaxBurst {
		t.flush()
	}
	return uint64(wire)
}

func (t *Tap) flush() {
	t.meter.Measure(&t.burst)
	t.burst.Count = 0
}

// Seal ends an epoch.
func (t *Tap) Seal(start time.Time) *report.Report {
	t.flush()
	return t.meter.Seal(start)
}
