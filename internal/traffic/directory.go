package traffic

import "net/netip"

// Directory tells of addresses. Names, AS and Country are nil if the user has given no file for them.
type Directory struct {
	Names   *Names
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
func (d *Directory) NameAt(addr netip.Addr, at int64) (name string, until int64) {
	return d.Names.at(addr, at)
}
