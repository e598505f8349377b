package traffic

import (
	"math"
	"net/netip"
)

// Directory tells of addresses. A function is nil if the user has given no file for it.
type Directory struct {
	Name    func(netip.Addr) string // of the user's own prefix; empty if it is in none
	AS      func(netip.Addr) (number uint32, owner string)
	Country func(netip.Addr) string
	// Named are the prefixes that have a name at any time.
	Named []netip.Prefix
	// Own are the prefixes of --account. They may differ from one query to the next.
	Own []netip.Prefix
	// Protected are the prefixes of --protect.
	Protected []netip.Prefix

	own *addressSet // what directions are relative to; see Indexed
}

// NameAt is an address's name at a time, or "" if it has none. The answer holds at least up to until, which is
// math.MaxInt64 if it holds for good. Times are in Unix nanoseconds.
func (d *Directory) NameAt(addr netip.Addr, _ int64) (name string, until int64) {
	if d.Name == nil {
		return "", math.MaxInt64
	}
	return d.Name(addr), math.MaxInt64
}
