// Package access reads the tokens and certificates that keep strangers out.
package access

import (
	"cmp"
	"crypto/sha256"
	"crypto/subtle"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/sketchtap/sketchtap/internal/service/spelling"
)

// Role is what a token allows.
type Role struct {
	Flag, Variable string // where it comes from: a file, or else the environment
	User           string // that it is the password of, on an outside NATS server
}

// The roles.
var (
	Agent     = Role{"agent-token-file", "SKETCHTAP_AGENT_TOKEN", "agent"}   // publishes on the bus
	Reader    = Role{"http-token-file", "SKETCHTAP_HTTP_TOKEN", ""}          // reads over HTTP
	Collector = Role{"nats-token-file", "SKETCHTAP_NATS_TOKEN", "collector"} // keeps the store on a cluster
)

const shortestToken, longestToken = 16, 1024

// Token returns the role's token, or "" if it has none. No error quotes it.
func (r Role) Token(file string) (string, error) {
	token, source := os.Getenv(r.Variable), r.Variable
	if file != "" {
		text, err := os.ReadFile(file)
		if err != nil {
			return "", fmt.Errorf("--%s: %w", r.Flag, err)
		}
		text, _ = spelling.UTF8(text) // if it is no text, it is no token either
		token, source = strings.TrimSpace(string(text)), file
	} else if token == "" {
		return "", nil
	}
	if len(token) < shortestToken || len(token) > longestToken || strings.ContainsFunc(token, func(c rune) bool { return c <= ' ' || c > '~' }) {
		return "", fmt.Errorf("the token in %s is not %d to %d visible ASCII characters", source, shortestToken, longestToken)
	}
	return token, nil
}

// Guard refuses to listen beyond loopback without the role's token.
func (r Role) Guard(flag, address, file string, insecure bool) error {
	token, err := r.Token(file)
	if err != nil || token != "" || insecure || IsLoopback(address) {
		return err
	}
	return fmt.Errorf("%s %s is open to other hosts: give a token with --%s or %s, or add --insecure", flag, address, r.Flag, r.Variable)
}

// IsLoopback reports whether only this host can reach a HOST:PORT.
func IsLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && ip.IsLoopback()
}

// Matches compares tokens in a time that tells nothing of either.
func Matches(offered, token string) bool {
	a, b := sha256.Sum256([]byte(offered)), sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(a[:], b[:]) == 1
}

// TLS names PEM files.
type TLS struct {
	Cert, Key string // this end's own
	CA        string // that the other end's certificate must come from
}

func (t TLS) load() (config *tls.Config, authorities *x509.CertPool, err error) {
	config = &tls.Config{MinVersion: tls.VersionTLS12}
	if t.Cert != "" || t.Key != "" {
		pair, err := tls.LoadX509KeyPair(t.Cert, t.Key)
		if err != nil {
			return nil, nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	if t.CA != "" {
		text, err := os.ReadFile(t.CA)
		if authorities = x509.NewCertPool(); !authorities.AppendCertsFromPEM(text) {
			return nil, nil, fmt.Errorf("--tls-ca: %w", cmp.Or(err, errors.New("the file has no certificate")))
		}
	}
	return config, authorities, nil
}

// Server is nil with no files. With a CA, clients need certificates too.
func (t TLS) Server() (*tls.Config, error) {
	if t == (TLS{}) {
		return nil, nil
	}
	if t.Cert == "" {
		return nil, errors.New("a server with TLS needs --tls-cert and --tls-key")
	}
	config, authorities, err := t.load()
	if authorities != nil {
		config.ClientCAs, config.ClientAuth = authorities, tls.RequireAndVerifyClientCert
	}
	return config, err
}

// Client is nil with no files. With no CA, it trusts the system's.
func (t TLS) Client() (*tls.Config, error) {
	if t == (TLS{}) {
		return nil, nil
	}
	config, authorities, err := t.load()
	if err == nil {
		config.RootCAs = authorities
	}
	return config, err
}
