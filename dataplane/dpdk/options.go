// Package dpdk sets DPDK ports up to suit their drivers, and receives from them.
//
// It needs the build tag dpdk and libdpdk 22.11 or later. Without the tag, Open says so.
package dpdk

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/sketchtap/sketchtap/dataplane"
)

// Options configure DPDK and its ports.
type Options struct {
	EAL    string   // DPDK's own arguments, quoted as for a shell
	Ports  []string // port numbers, PCI addresses or names of virtual devices
	Queues int      // receive queues on each port, spread by RSS; 1 if 0
	Mbufs  int      // buffers for each port; enough for its queues if 0
	MTU    int      // that of jumbo frames, where the driver can take them, if 0
	// Descriptors is the size of each receive ring; 4,096 or the nearest that the driver allows if 0.
	Descriptors int

	// Forward sends every frame of one port out of the other. It needs exactly two.
	Forward bool
	// BusyPoll keeps polling an idle port, where the default naps for up to 50 µs at a time.
	BusyPoll bool
}

// Port is a started DPDK port.
type Port interface {
	dataplane.Port
	// CPUs lists the CPUs of the EAL's lcores, best first: those on the port's NUMA node, and
	// the main lcore last.
	CPUs() []int
	// Patient reports whether the port keeps its frames until they are asked for, as a file does.
	Patient() bool
}

func (o Options) check() error {
	const maxQueues, leastMTU, mostMTU, mostDescriptors = 128, 68, 16000, 32768
	switch {
	case o.Forward && len(o.Ports) != 2:
		return fmt.Errorf("forwarding needs exactly two DPDK ports, not %d", len(o.Ports))
	case o.Queues < 0 || o.Queues > maxQueues:
		return fmt.Errorf("%d queues is not between 1 and %d", o.Queues, maxQueues)
	case o.Mbufs < 0:
		return fmt.Errorf("%d is not a number of mbufs", o.Mbufs)
	case o.MTU != 0 && (o.MTU < leastMTU || o.MTU > mostMTU):
		return fmt.Errorf("an MTU of %d is not between %d and %d", o.MTU, leastMTU, mostMTU)
	case o.Descriptors < 0 || o.Descriptors > mostDescriptors:
		return fmt.Errorf("%d descriptors is not between 1 and %d", o.Descriptors, mostDescriptors)
	}
	return nil
}

// ealArguments adds to the user's arguments what lets several agents share a host and leave
// no files behind, unless the user has chosen otherwise.
func ealArguments(line string) ([]string, error) {
	given, err := splitWords(line)
	if err != nil {
		return nil, err
	}
	has := func(names ...string) bool {
		return slices.ContainsFunc(given, func(word string) bool {
			return slices.ContainsFunc(names, func(name string) bool {
				return word == name || strings.HasPrefix(word, name+"=") || len(name) == 2 && strings.HasPrefix(word, name)
			})
		})
	}
	if has("-h", "--help") {
		return nil, errors.New("for the EAL's arguments, see dpdk-testpmd --help")
	}
	args := []string{"sketchtap"}
	if !has("--telemetry", "--no-telemetry") {
		args = append(args, "--no-telemetry")
	}
	if !has("--log-level") {
		args = append(args, "--log-level=warning") // so that whatever it prints is worth passing on
	}
	switch {
	case has("--file-prefix", "--proc-type", "--in-memory", "--no-shconf", "--huge-unlink"):
	case has("--no-huge", "--legacy-mem"): // both rule out --in-memory
		args = append(args, "--no-shconf")
	default:
		args = append(args, "--in-memory")
	}
	if has("--no-huge") && !has("-m", "--socket-mem") {
		args = append(args, "-m", "512") // the EAL's 64 MB is too little for a pool
	}
	return append(args, given...), nil
}

func splitWords(line string) ([]string, error) {
	var words []string
	var word strings.Builder
	var quote rune
	inWord := false
	for _, c := range line + " " {
		switch {
		case quote != 0 && c == quote:
			quote = 0
		case quote == 0 && (c == '"' || c == '\''):
			quote, inWord = c, true
		case quote != 0 || !unicode.IsSpace(c):
			word.WriteRune(c)
			inWord = true
		case inWord:
			words, inWord = append(words, word.String()), false
			word.Reset()
		}
	}
	if quote != 0 {
		return nil, fmt.Errorf("the EAL arguments have an unclosed %c", quote)
	}
	return words, nil
}
