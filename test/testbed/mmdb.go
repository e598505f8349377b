package testbed

import (
	"encoding/binary"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// MMDBValue is encoded as the MaxMind DB format, version 2, has it.
type MMDBValue []byte

// MMDBText has under 285 bytes.
func MMDBText(text string) MMDBValue {
	if len(text) >= 29 {
		return append(MMDBValue{2<<5 | 29, byte(len(text) - 29)}, text...)
	}
	return append(MMDBValue{2<<5 | byte(len(text))}, text...)
}

// MMDBNumber has 32 bits.
func MMDBNumber(number uint32) MMDBValue {
	return binary.BigEndian.AppendUint32(MMDBValue{6<<5 | 4}, number)
}

// MMDBMap has under 29 fields.
func MMDBMap(fields map[string]MMDBValue) MMDBValue {
	value := MMDBValue{7<<5 | byte(len(fields))}
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		value = slices.Concat(value, MMDBText(name), fields[name])
	}
	return value
}

// MMDB writes a database of prefixes that do not overlap, and returns its path.
func MMDB(t testing.TB, entries map[string]MMDBValue) string {
	const gap = 16                                 // between the tree and the data
	nodes, data := [][2]int{{}}, make([]byte, gap) // a branch is a node, 0 for nothing, or minus a place in data
	for text, value := range entries {
		prefix := netip.MustParsePrefix(text)
		address, bits, node := prefix.Addr().As16(), prefix.Bits(), 0
		if prefix.Addr().Is4() {
			address[10], address[11], bits = 0, 0, bits+96
		}
		for i := range bits {
			if side := address[i/8] >> (7 - i%8) & 1; i == bits-1 {
				nodes[node][side], data = -len(data), append(data, value...)
			} else if next := nodes[node][side]; next != 0 {
				node = next
			} else {
				nodes = append(nodes, [2]int{})
				nodes[node][side], node = len(nodes)-1, len(nodes)-1
			}
		}
	}
	var tree []byte
	for _, node := range nodes {
		for _, branch := range node {
			if branch <= 0 {
				branch = len(nodes) - branch
			}
			tree = binary.BigEndian.AppendUint32(tree, uint32(branch))
		}
	}
	path := filepath.Join(t.TempDir(), "test.mmdb")
	Check(os.WriteFile(path, slices.Concat(tree, data, []byte("\xAB\xCD\xEFMaxMind.com"), MMDBMap(map[string]MMDBValue{
		"node_count": MMDBNumber(uint32(len(nodes))), "record_size": MMDBNumber(32), "ip_version": MMDBNumber(6),
		"binary_format_major_version": MMDBNumber(2), "database_type": MMDBText("test"),
	})), 0o600))
	return path
}

// MMDBSystem is an entry as GeoLite2-ASN has them.
func MMDBSystem(number uint32, owner string) MMDBValue {
	return MMDBMap(map[string]MMDBValue{"autonomous_system_number": MMDBNumber(number), "autonomous_system_organization": MMDBText(owner)})
}
