package intake

import (
	"encoding/binary"
	"fmt"
	"log/slog"
	"net/netip"
	"time"
)

// Strangers names the senders of datagrams that cannot be read, so that an operator finds them.
type Strangers struct {
	Log    *slog.Logger
	counts map[netip.Addr]uint64 // since the last Cut
	logged map[netip.Addr]time.Time
}

// Add counts a datagram, and logs its sender once in a while.
func (s *Strangers) Add(from netip.Addr, datagram []byte, now time.Time) {
	const most = 256
	if s.counts == nil {
		s.counts = map[netip.Addr]uint64{}
	}
	if s.logged == nil {
		s.logged = map[netip.Addr]time.Time{}
	}
	if _, known := s.logged[from]; !known && len(s.logged) == most {
		return
	} else if !known {
		s.logged[from] = now
		s.Log.Warn("a device sends datagrams that cannot be read", "from", from, "they_look_like", looksLike(datagram))
	}
	s.counts[from]++
}

func looksLike(datagram []byte) string {
	if len(datagram) < 4 {
		return fmt.Sprintf("%d bytes", len(datagram))
	}
	switch short, long := binary.BigEndian.Uint16(datagram), binary.BigEndian.Uint32(datagram); {
	case short == 0:
		return fmt.Sprintf("sFlow version %d; versions 2, 4 and 5 belong on --sflow-listen", long)
	case short <= 10:
		return fmt.Sprintf("NetFlow version %d; versions 5, 9 and 10 (IPFIX) belong on --netflow-listen", short)
	default:
		return fmt.Sprintf("neither sFlow nor NetFlow: they start with %08x", long)
	}
}

// Cut is as for a Protocol.
func (s *Strangers) Cut(now time.Time) (enter func(*Ledger)) {
	counts := s.counts
	s.counts = nil
	for from, when := range s.logged {
		if now.Sub(when) > ForgetIn {
			delete(s.logged, from)
		}
	}
	return func(l *Ledger) {
		for from, count := range counts {
			l.At(from, now.UnixNano()).Findings.Unreadable += count
		}
	}
}
