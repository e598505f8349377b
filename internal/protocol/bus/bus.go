// Package bus carries Reports from agents to collectors over NATS JetStream.
package bus

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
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
	// Keys is from ReadKeys, for credentials that may be replaced. If nil, Connect reads the files.
	Keys *access.Keyring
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
	keyring := e.Keys
	if keyring == nil {
		var err error
		keyring, err = e.ReadKeys()
		if err != nil {
			return nil, err
		}
	}
	// A collector looks at the token. An outside server has rights only for users, so it is a password too.
	options := []nats.Option{nats.UserInfoHandler(func() (string, string) { return e.role().User, keyring.Keys().Token })}
	if keyring.Keys().Token != "" { // or else Connect's caller may bring one
		options = append(options, nats.TokenHandler(func() string { return keyring.Keys().Token }))
	}
	if keyring.Keys().TLS != nil {
		options = append(options, nats.Secure(keyring.Keys().TLS), currentCertificates(keyring))
	}
	return options, nil
}

// ReadKeys reads the credentials.
func (e Endpoint) ReadKeys() (*access.Keyring, error) {
	return access.NewKeyring(e.role(), e.TokenFile, e.TLS.Client)
}

// currentCertificates gives each handshake those in force.
func currentCertificates(keyring *access.Keyring) nats.Option {
	return func(o *nats.Options) error {
		o.RootCAsCB = func() (*x509.CertPool, error) { return keyring.Keys().TLS.RootCAs, nil }
		if len(keyring.Keys().TLS.Certificates) > 0 {
			o.TLSCertCB = func() (tls.Certificate, error) { return keyring.Keys().TLS.Certificates[0], nil }
		}
		return nil
	}
}

// ErrToken is wrapped, beside ErrRefused, by the error for an agent's token.
var ErrToken = errors.New("its token is missing or wrong")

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
		return nil, fmt.Errorf("%w: %w; see --%s", ErrRefused, ErrToken, e.role().Flag)
	case denied:
		return nil, fmt.Errorf("the token is missing or wrong; see --%s", e.role().Flag)
	case e.Cluster != "":
		return nil, fmt.Errorf("cannot reach the cluster at %s: %s", e.Cluster, strings.TrimPrefix(err.Error(), "nats: "))
	}
	return nil, fmt.Errorf("cannot reach the collector at %s: %s", e.Address, strings.TrimPrefix(err.Error(), "nats: "))
}
