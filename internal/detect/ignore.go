package detect

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/packet"
)

// Exempt is the addresses that no rule applies to. They are in order, and none is within another.
type Exempt []netip.Prefix

// Has reports whether an address is exempt.
func (e Exempt) Has(ip netip.Addr) bool {
	i, found := slices.BinarySearchFunc(e, ip, func(p netip.Prefix, ip netip.Addr) int { return p.Addr().Compare(ip) })
	return found || i > 0 && e[i-1].Contains(ip)
}

// Exempt reads Ignore.
func (c Config) Exempt() (Exempt, error) {
	if len(c.Ignore) == 0 {
		return nil, nil
	}
	var list rule
	err := list.protect(c.Ignore)
	if err != nil {
		return nil, fmt.Errorf("--ignore: %w", err)
	}
	return list.prefixes, nil
}

// Prefixes are those of all rules, each once.
func (rules *Rules) Prefixes() []netip.Prefix {
	if rules == nil {
		return nil
	}
	var all []netip.Prefix
	for _, r := range rules.list {
		all = append(all, r.prefixes...)
	}
	slices.SortFunc(all, netip.Prefix.Compare)
	return slices.Compact(all)
}

// prefixOf reports false for an address that is not protected, or is exempt.
func (r *rule) prefixOf(addr *packet.Addr) (netip.Prefix, bool) {
	prefix, listed := r.listedPrefixOf(addr)
	return prefix, listed && !r.exempt.Has(addr.IP())
}
