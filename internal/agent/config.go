// Package agent wires inputs to workers, and workers to sFlow and the collector.
package agent

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/dataplane/dpdk"
	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/act"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query/directory"
	"github.com/sketchtap/sketchtap/internal/service/access"
	"github.com/sketchtap/sketchtap/internal/service/httpserve"
	"github.com/sketchtap/sketchtap/report"
)

// Config is the agent's flags.
type Config struct {
	Name     string
	Inputs   []string
	Switch   *SwitchConfig // in place of Inputs
	Duration time.Duration
	Measure  dataplane.Options // Agent, Input and Samples are set for each worker

	EAL           string
	Queues        int
	Mbufs         int
	MTU           int
	Descriptors   int
	CPUs          []int
	BusyPoll      bool
	Forward       bool
	Force         bool
	NoPromiscuous bool

	SFlow           []string
	IPFIX           []string
	IPFIXInterval   time.Duration
	IPFIXTemplates  time.Duration
	AgentAddress    string
	SubAgent        int // -1 derives it from the name and the inputs
	HeaderBytes     int
	CounterInterval time.Duration
	ReplayPace      int

	Collector  bus.Endpoint
	Subflows   string // where LSS and Jellyfish are sketched
	Spool      string // where Reports wait for a collector that is away; in memory if empty
	SpoolBytes uint64

	Detection detect.Config
	Actions   act.Config
	State     string // where events outlast a restart; see statePath for the default
	// Retire, unless nil, stops the agent for good: it ends its events, where another stop would keep them for the next start.
	Retire    <-chan os.Signal
	Directory directory.Files // for the rules' filters
	// EventCapture sends the collector a sample of each attack's headers.
	EventCapture bool

	Metrics    httpserve.Options // its TLS is the collector's, if MetricsTLS is set
	MetricsTLS bool
	Insecure   bool

	// At each signal the agent takes Detection and Directory from Reread, and reads those files and its credentials again.
	Reloads <-chan os.Signal
	Reread  func() (Config, error)
}

// The values of --subflows.
const (
	localSubflows   = "local"
	publishSubflows = "publish"
)

// DefaultConfig returns the configuration of an agent with no flags.
func DefaultConfig() Config {
	host, err := os.Hostname()
	if err != nil {
		host = "sketchtap"
	}
	return Config{
		Name: host, Measure: dataplane.DefaultOptions(), Subflows: localSubflows, SpoolBytes: 1e9,
		SubAgent: -1, HeaderBytes: 128, CounterInterval: 20 * time.Second, ReplayPace: 2000,
		IPFIXInterval: 10 * time.Second, IPFIXTemplates: 30 * time.Second,
	}
}

// Check names the first setting that is wrong. It reads the files that it names, and opens nothing else.
func (c Config) Check() error {
	const shortestHeader = 14
	switch {
	case c.Name == "" || len(c.Name) > report.MaxNameLength || !utf8.ValidString(c.Name):
		return fmt.Errorf("--name must be 1 to %d bytes of UTF-8", report.MaxNameLength)
	case len(c.Inputs) == 0 && c.Switch == nil:
		return errors.New("--input is needed: " + InputForms)
	case c.Forward && len(c.dpdkPorts()) != 2:
		return errors.New("--forward needs exactly two dpdk: inputs")
	case c.Subflows != localSubflows && c.Subflows != publishSubflows:
		return fmt.Errorf("--subflows %q is not local or publish", c.Subflows)
	case c.Subflows == publishSubflows && (!c.Collector.IsSet() || !c.Measure.Sketches.Subflows()):
		return errors.New("--subflows publish needs --collector, and --sketch lss or jellyfish")
	case c.Spool != "" && !c.Collector.IsSet():
		return errors.New("--spool needs --collector or --nats")
	case c.MetricsTLS && c.Collector.TLS.Cert == "":
		return errors.New("--metrics-tls needs --tls-cert and --tls-key")
	case c.SubAgent < -1 || c.SubAgent > math.MaxUint32:
		return fmt.Errorf("--sub-agent %d is not between 0 and %d", c.SubAgent, uint32(math.MaxUint32))
	case c.Duration < 0:
		return fmt.Errorf("--duration %v is negative", c.Duration)
	case c.HeaderBytes < shortestHeader || c.HeaderBytes > dataplane.MaxHeader:
		return fmt.Errorf("--header-bytes %d is not between %d and %d", c.HeaderBytes, shortestHeader, dataplane.MaxHeader)
	case min(c.CounterInterval, c.IPFIXInterval, c.IPFIXTemplates) < time.Second:
		return errors.New("--counter-interval, --ipfix-interval and --ipfix-templates must be a second or more")
	case min(c.Queues, c.Mbufs, c.MTU, c.Descriptors, c.ReplayPace) < 0 || len(c.CPUs) > 0 && slices.Min(c.CPUs) < 0:
		return errors.New("--queues, --mbufs, --mtu, --descriptors, --cpus and --replay-pace cannot be negative")
	case c.MTU+c.Descriptors > 0 && len(c.dpdkPorts()) == 0:
		return errors.New("--mtu and --descriptors are for dpdk: inputs; for an interface use ip link and ethtool -G")
	}
	if _, err := netip.ParseAddr(c.AgentAddress); err != nil && c.AgentAddress != "" {
		return fmt.Errorf("--agent-address %q is not an IP address", c.AgentAddress)
	}
	if m := c.Metrics; m.Address != "" {
		if err := access.Reader.Guard("--metrics", m.Address, m.TokenFile, c.Insecure); err != nil {
			return err
		}
	}
	if c.Switch != nil {
		if err := c.checkSwitch(); err != nil {
			return err
		}
	}
	for i, input := range c.Inputs {
		if _, _, err := SplitInput(input); err != nil {
			return err
		}
		if slices.Contains(c.Inputs[:i], input) {
			return fmt.Errorf("--input %s is given twice", input)
		}
	}
	_, rulesErr := c.rules()
	return cmp.Or(rulesErr, c.checkCapture(), checkDestinations("--sflow", c.SFlow), checkDestinations("--ipfix", c.IPFIX), c.Measure.Check(), c.Collector.Check())
}

func checkDestinations(flag string, destinations []string) error {
	for _, destination := range destinations {
		_, port, err := net.SplitHostPort(destination)
		if number, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || number == 0 {
			return fmt.Errorf("%s %q is not HOST:PORT with a port from 1 to 65535", flag, destination)
		}
	}
	return nil
}

// subAgent tells two agents on one host apart, and stays the same across restarts.
func (c Config) subAgent() uint32 {
	if c.SubAgent >= 0 {
		return uint32(c.SubAgent)
	}
	return crc32.ChecksumIEEE(fmt.Append(nil, c.Name, c.Inputs, c.EAL, *cmp.Or(c.Switch, new(SwitchConfig)))) >> 1
}

func (c Config) exports() bool { return len(c.SFlow)+len(c.IPFIX) > 0 }

// DPDK returns the options of the dpdk: inputs.
func (c Config) DPDK() dpdk.Options {
	return dpdk.Options{
		EAL: c.EAL, Ports: c.dpdkPorts(), Queues: c.Queues, Mbufs: c.Mbufs, MTU: c.MTU, Descriptors: c.Descriptors,
		Forward: c.Forward, BusyPoll: c.BusyPoll,
	}
}

func (c Config) dpdkPorts() (ports []string) {
	for _, name := range c.Inputs {
		if kind, target, _ := SplitInput(name); kind == DPDKInput {
			ports = append(ports, target)
		}
	}
	return ports
}
