package directory

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"sync"

	"github.com/oschwald/maxminddb-golang/v2"
)

func readUpTo(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, limit+1))
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("it has over %d MB", limit>>20)
	}
	return data, errors.Unwrap(err)
}

// database decodes each of a file's entries once. Its table is bounded by the file.
type database[T comparable] struct {
	reader *maxminddb.Reader
	decode func(maxminddb.Result) T

	lock    sync.RWMutex
	decoded map[uintptr]T
}

func open[T comparable](path, what string, decode func(maxminddb.Result) T) (*database[T], error) {
	data, err := readUpTo(path, 1<<30)
	if err != nil {
		return nil, err
	} else if bytes.HasPrefix(data, []byte{0x1F, 0x8B}) {
		return nil, errors.New("it is compressed; unpack it, and name the .mmdb file")
	}
	reader, err := maxminddb.OpenBytes(data)
	if err != nil {
		return nil, fmt.Errorf("it is not an MMDB file: %w", err)
	}
	var none T
	tries := 10_000
	for entry := range reader.Networks() {
		if decode(entry) != none {
			return &database[T]{reader: reader, decode: decode, decoded: map[uintptr]T{}}, nil
		} else if tries--; tries == 0 {
			break
		}
	}
	return nil, fmt.Errorf("it has no %s; it calls itself %.60q", what, reader.Metadata.DatabaseType)
}

func (d *database[T]) of(addr netip.Addr) (value T) {
	entry := d.reader.Lookup(addr)
	if !entry.Found() { // also for IPv6 in a file of IPv4
		return value
	}
	d.lock.RLock()
	value, known := d.decoded[entry.Offset()]
	d.lock.RUnlock()
	if !known {
		value = d.decode(entry)
		d.lock.Lock()
		defer d.lock.Unlock()
		d.decoded[entry.Offset()] = value
	}
	return value
}

// field is zero where an entry lacks it, or has another type there: makers differ in both.
func field[T uint32 | string](entry maxminddb.Result, name string) (value T) {
	if outer, inner, nested := strings.Cut(name, "."); nested {
		_ = entry.DecodePath(&value, outer, inner)
	} else {
		_ = entry.DecodePath(&value, name)
	}
	return value
}

type system struct {
	number uint32
	owner  string
}

func loadSystems(path string) (func(netip.Addr) (uint32, string), error) {
	d, err := open(path, "AS numbers", func(e maxminddb.Result) system {
		spelled, _ := strconv.ParseUint(strings.TrimPrefix(field[string](e, "asn"), "AS"), 10, 32) // else 0
		number := cmp.Or(field[uint32](e, "autonomous_system_number"), field[uint32](e, "asn"), uint32(spelled))
		if number == 0 {
			return system{}
		}
		return system{number, cmp.Or(field[string](e, "autonomous_system_organization"), field[string](e, "as_name"), field[string](e, "name"))}
	})
	return func(addr netip.Addr) (uint32, string) {
		s := d.of(addr)
		return s.number, s.owner
	}, err
}

func loadCountries(path string) (func(netip.Addr) string, error) {
	d, err := open(path, "countries", func(e maxminddb.Result) string {
		for _, name := range []string{"country.iso_code", "country_code", "country", "registered_country.iso_code"} {
			if code := field[string](e, name); len(code) == 2 {
				return strings.ToUpper(code)
			}
		}
		return ""
	})
	return func(addr netip.Addr) string {
		if addr.IsPrivate() || !addr.IsGlobalUnicast() { // some files give these the country of a neighbouring range
			return ""
		}
		return d.of(addr)
	}, err
}
