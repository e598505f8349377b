// Package bus carries Reports from agents to collectors over NATS JetStream.
package bus

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/access"

	"github.com/nats-io/nats.go"
)

// The stream that holds agents' Reports, and the subjects. They are part of the stored format.
const (
	ReportStream   = "SKETCHTAP_REPORTS"
	ReportSubjects = reportPrefix + "*"
	reportPrefix   = "sketchtap.report."
	HelloSubject   = "sketchtap.hello"

	// CollectorGroup is the queue group in which one collector takes each request.
	CollectorGroup = "collectors"
)

// ReportSubject spells the agent's name in hex, so that no name is a wildcard or splits the subject.
func ReportSubject(agent string) string { return reportPrefix + hex.EncodeToString([]byte(agent)) }

// Endpoint says how to reach the bus.
type Endpoint struct {
	Address   string // HOST:PORT, or NATS URLs separated by commas
	TokenFile string
	TLS       access.TLS
}

// Check reads the credentials.
func (e Endpoint) Check() error {
	_, err := e.credentials()
	return err
}

func (e Endpoint) credentials() ([]nats.Option, error) {
	token, tokenErr := access.Agent.Token(e.TokenFile)
	secure, err := e.TLS.Client()
	options := []nats.Option{nats.Token(token)}
	if secure != nil {
		options = append(options, nats.Secure(secure))
	}
	return options, errors.Join(tokenErr, err)
}

// Connect reaches the bus, or fails. The connection then mends itself for as long as it is open.
func (e Endpoint) Connect(name string, extra ...nats.Option) (*nats.Conn, error) {
	credentials, err := e.credentials()
	if err != nil {
		return nil, err
	}
	options := slices.Concat([]nats.Option{
		nats.Name(name), nats.MaxReconnects(-1), nats.ReconnectWait(250 * time.Millisecond),
		nats.Timeout(2 * time.Second), nats.PingInterval(5 * time.Second),
		nats.ReconnectBufSize(-1), // senders retry, so nothing need pile up here
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}),
	}, credentials, extra)
	conn, err := nats.Connect(e.Address, options...)
	if errors.Is(err, nats.ErrAuthorization) {
		return nil, fmt.Errorf("%w: its token is missing or wrong; see --%s", ErrRefused, access.Agent.Flag)
	} else if err != nil {
		return nil, fmt.Errorf("cannot reach the collector at %s: %s", e.Address, strings.TrimPrefix(err.Error(), "nats: "))
	}
	return conn, nil
}
