package collector

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"strconv"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/act"
	"github.com/sketchtap/sketchtap/internal/service/access"
	"github.com/sketchtap/sketchtap/report"
)

// Config configures a Collector. Port 0 in an address picks a free one.
type Config struct {
	Data        string // the store's directory
	Listen      string // where agents connect
	HTTP        string
	SFlowListen string // where plain sFlow arrives; nowhere if empty
	Decap       bool   // takes the innermost IP header of its samples

	NetFlowListen string // where NetFlow and IPFIX arrive; nowhere if empty
	// NetFlowRates are sampling rates, separated by commas: RATE for the exporters that announce none,
	// and ADDRESS=RATE for one, whatever it announces.
	NetFlowRates string

	// NATS is the URLs of an outside JetStream cluster, separated by commas. Data and Listen are then unused.
	NATS          string
	NATSTokenFile string
	NATSCA        string // use TLS towards the cluster, and trust this authority
	Replicas      int    // of each stream there; zero means the default

	// Tokens come from these files, or else from the environment. An address beyond loopback
	// needs one, unless Insecure is set.
	AgentTokenFile, HTTPTokenFile string
	Insecure                      bool
	HTTPHosts                     []string // names that the HTTP server answers to when it has no token
	// PEM files for the bus and HTTP. With TLSCA, clients need a certificate from it.
	TLSCert, TLSKey, TLSCA string

	// Ages count from a Report's arrival. Zero means the default.
	Retain       time.Duration
	RetainEpochs time.Duration // of single epochs, after which rollups stand in for them
	RetainBytes  uint64        // for each of the three stores: agents' Reports, plain sFlow and NetFlow
	RetainUsage  time.Duration // of the steps of usage, which the other limits leave alone
	Force        bool          // start even with new limits that delete most of a store

	// Files that tell of addresses: a CSV of the user's own prefixes, and MMDB files. Each may be empty.
	NamesFile, ASNDatabase, CountryDatabase string
	// Accounts are the prefixes whose usage is kept from sFlow and NetFlow. Unless there are none, they
	// also tell the direction of traffic, in place of those that the agents account.
	Accounts report.AccountList
	// Watches are filters that get Prometheus series of their own, each as NAME=FILTER.
	Watches []string

	// Detection is the attacks to look for. The actions follow these, and those that agents find.
	Detection Detection
	OnEvent   string // a program
	Webhook   string
	// WebhookFormat is json (or empty), slack or alertmanager. Each of WebhookHeaders is "Name: value".
	WebhookFormat  string
	WebhookHeaders []string
	// EventUpdates has both called, with the state "update", when an event's filter changes.
	EventUpdates bool
	// EventCapture keeps a sample of the headers of each attack that is found in sFlow.
	EventCapture bool

	MinFree   uint64 // bytes of Data's disk below which Reports are refused
	MaxAgents int    // heard of within an hour
}

// Detection has the fields Protect, MaxPPS, MaxBPS, MaxPeers, Rules, Ignore and Hold, which docs/attacks.md describes as flags.
type Detection = detect.Config

func (c Config) actions() act.Config {
	return act.Config{Program: c.OnEvent, Webhook: c.Webhook, WebhookFormat: c.WebhookFormat, WebhookHeaders: c.WebhookHeaders, Updates: c.EventUpdates}
}

// DefaultConfig returns the configuration of a collector with no flags.
func DefaultConfig() Config {
	return Config{
		Data: "sketchtap-data", Listen: "127.0.0.1:4747", HTTP: "127.0.0.1:4780",
		Retain: 90 * 24 * time.Hour, RetainEpochs: time.Hour, RetainBytes: 20e9, RetainUsage: 400 * 24 * time.Hour,
		Replicas: 3, MinFree: 200e6, MaxAgents: 20_000,
	}
}

// Check names the first setting that is wrong. It reads the files that it names, and opens nothing else.
func (c Config) Check() error {
	for _, address := range []struct{ flag, value string }{{"--listen", c.Listen}, {"--http", c.HTTP}, {"--sflow-listen", cmp.Or(c.SFlowListen, ":0")}, {"--netflow-listen", cmp.Or(c.NetFlowListen, ":0")}} {
		if _, _, err := splitAddress(address.value); err != nil {
			return fmt.Errorf("%s %q is not HOST:PORT", address.flag, address.value)
		}
	}
	if c.Retain < 0 || c.RetainEpochs < 0 || c.RetainUsage < 0 {
		return errors.New("--retain, --retain-epochs and --retain-usage cannot be negative")
	}
	const maxReplicas = 5
	if c.Replicas < 0 || c.Replicas > maxReplicas || c.MaxAgents < 0 || c.MaxAgents > report.MaxTaps {
		return fmt.Errorf("--replicas must be 1 to %d, and --max-agents 1 to %d", maxReplicas, report.MaxTaps)
	}
	if c.EventCapture && c.SFlowListen == "" {
		return errors.New("a collector's --event-capture is for --sflow-listen; for agents' traffic, give it to the agents")
	}
	_, ratesErr := c.netFlowRates()
	_, compileErr := c.compile()
	return cmp.Or(ratesErr, c.Accounts.Check(), c.checkAccess(), compileErr, c.actions().Check())
}

// withDefaults fills in the numbers that are zero.
func (c Config) withDefaults() Config {
	d := DefaultConfig()
	c.Retain, c.RetainEpochs, c.RetainBytes = cmp.Or(c.Retain, d.Retain), cmp.Or(c.RetainEpochs, d.RetainEpochs), cmp.Or(c.RetainBytes, d.RetainBytes)
	c.Replicas, c.MinFree, c.MaxAgents = cmp.Or(c.Replicas, d.Replicas), cmp.Or(c.MinFree, d.MinFree), cmp.Or(c.MaxAgents, d.MaxAgents)
	c.RetainUsage = cmp.Or(c.RetainUsage, d.RetainUsage)
	return c
}

func (c Config) tlsFiles() access.TLS { return access.TLS{Cert: c.TLSCert, Key: c.TLSKey, CA: c.TLSCA} }

func (c Config) checkAccess() error {
	agentToken, _ := access.Agent.Token(c.AgentTokenFile) // the guards report its errors
	httpToken, _ := access.Reader.Token(c.HTTPTokenFile)
	switch {
	case agentToken != "" && agentToken == httpToken:
		return errSameTokens
	case c.SFlowListen != "" && !c.Insecure && !access.IsLoopback(c.SFlowListen):
		return fmt.Errorf("--sflow-listen %s is open to other hosts, and sFlow has no token: firewall it, and add --insecure", c.SFlowListen)
	case c.NetFlowListen != "" && !c.Insecure && !access.IsLoopback(c.NetFlowListen):
		return fmt.Errorf("--netflow-listen %s is open to other hosts, and NetFlow has no token: firewall it, and add --insecure", c.NetFlowListen)
	}
	_, tlsErr := c.tlsFiles().Server()
	busErr := access.Agent.Guard("--listen", c.Listen, c.AgentTokenFile, c.Insecure)
	if c.NATS != "" {
		busErr = c.cluster().Check()
	}
	return cmp.Or(busErr, access.Reader.Guard("--http", c.HTTP, c.HTTPTokenFile, c.Insecure), tlsErr)
}

func splitAddress(address string) (host string, port int, err error) {
	host, text, err := net.SplitHostPort(address)
	number, portErr := strconv.ParseUint(text, 10, 16)
	return host, int(number), cmp.Or(err, portErr)
}
