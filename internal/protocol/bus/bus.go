// Package bus carries Reports from agents to collectors over NATS JetStream.
package bus

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/service/access"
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
	Address   string // a collector's HOST:PORT
	Cluster   string // or else NATS URLs, separated by commas
	TokenFile string
	TLS       access.TLS
	Role      access.Role // an agent's, if zero
}

// IsSet reports whether the endpoint leads anywhere.
func (e Endpoint) IsSet() bool { return e.target() != "" }

func (e Endpoint) target() string { return cmp.Or(e.Address, e.Cluster) }

func (e Endpoint) role() access.Role { return cmp.Or(e.Role, access.Agent) }

// Check reads the credentials.
func (e Endpoint) Check() error {
	_, err := e.credentials()
	return err
}

func (e Endpoint) credentials() ([]nats.Option, error) {
	if e.Address != "" && e.Cluster != "" {
		return nil, errors.New("--collector and --nats cannot go together")
	}
	if strings.Contains(e.target(), "@") {
		return nil, fmt.Errorf("a NATS URL may not hold a secret, because URLs are logged; use --%s", e.role().Flag)
	}
	token, tokenErr := e.role().Token(e.TokenFile)
	secure, err := e.TLS.Client()
	// A collector looks at the token. An outside server has rights only for users, so it is a password too.
	options := []nats.Option{nats.Token(token), nats.UserInfo(e.role().User, token)}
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
	conn, err := nats.Connect(e.target(), options...)
	switch denied := errors.Is(err, nats.ErrAuthorization); {
	case err == nil:
		return conn, nil
	case denied && e.role() == access.Agent:
		return nil, fmt.Errorf("%w: its token is missing or wrong; see --%s", ErrRefused, e.role().Flag)
	case denied:
		return nil, fmt.Errorf("the token is missing or wrong; see --%s", e.role().Flag)
	case e.Cluster != "":
		return nil, fmt.Errorf("cannot reach the cluster at %s: %s", e.Cluster, strings.TrimPrefix(err.Error(), "nats: "))
	}
	return nil, fmt.Errorf("cannot reach the collector at %s: %s", e.Address, strings.TrimPrefix(err.Error(), "nats: "))
}
