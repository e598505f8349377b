// Package directory reads the files that tell of addresses: the user's own names, and MMDB files of
// autonomous systems and countries.
package directory

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Files are the paths of --names, --asn-db and --country-db. Any may be empty.
type Files struct {
	Names, AS, Country string
}

// Load reads the files whole, so that they may be replaced while it is in use.
func (f Files) Load() (d traffic.Directory, err error) {
	if f.Names != "" {
		names, err := loadNames(f.Names)
		if err != nil {
			return d, fmt.Errorf("--names %s: %w", f.Names, err)
		}
		d.Names = traffic.NewNames(names)
		d.Named = slices.SortedFunc(maps.Keys(names), netip.Prefix.Compare)
	}
	if f.AS != "" {
		if d.AS, err = loadSystems(f.AS); err != nil {
			return d, fmt.Errorf("--asn-db %s: %w", f.AS, err)
		}
	}
	if f.Country != "" {
		if d.Country, err = loadCountries(f.Country); err != nil {
			return d, fmt.Errorf("--country-db %s: %w", f.Country, err)
		}
	}
	return d, nil
}
