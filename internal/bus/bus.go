// Package bus carries Reports from agents to collectors over NATS JetStream.
package bus

import (
	"encoding/hex"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
)

// The stream that holds agents' Reports, and the subjects. They are part of the stored format.
const (
	ReportStream   = "SKETCHTAP_REPORTS"
	ReportSubjects = reportPrefix + "*"
	reportPrefix   = "sketchtap.report."
	helloSubject   = "sketchtap.hello"

	// CollectorGroup is the queue group in which one collector takes each request.
	CollectorGroup = "collectors"
)

// ReportSubject spells the agent's name in hex, so that no name is a wildcard or splits the subject.
func ReportSubject(agent string) string { return reportPrefix + hex.EncodeToString([]byte(agent)) }

// Endpoint says how to reach the bus.
type Endpoint struct {
	Address string // HOST:PORT, or NATS URLs separated by commas
}

// Connect reaches the bus, or fails. The connection then mends itself for as long as it is open.
func (e Endpoint) Connect(name string, extra ...nats.Option) (*nats.Conn, error) {
	options := append([]nats.Option{
		nats.Name(name), nats.MaxReconnects(-1), nats.ReconnectWait(250 * time.Millisecond),
		nats.Timeout(2 * time.Second), nats.PingInterval(5 * time.Second),
		nats.ReconnectBufSize(-1), // senders retry, so nothing need pile up here
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}),
	}, extra...)
	conn, err := nats.Connect(e.Address, options...)
	if err != nil {
		return nil, fmt.Errorf("cannot reach the collector at %s: %s", e.Address, strings.TrimPrefix(err.Error(), "nats: "))
	}
	return conn, nil
}
