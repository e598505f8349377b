package access

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

// Keyring holds the token and the certificates of one end of a connection, and lets them be replaced while in use.
// Its files are fixed, and an empty one is an error, so a reload cannot turn a token or TLS off.
type Keyring struct {
	role      Role
	tokenFile string
	readTLS   func() (*tls.Config, error)
	current   atomic.Pointer[Keys]
}

// Keys is what a Keyring's files held at one time.
type Keys struct {
	Token string      // empty without one
	TLS   *tls.Config // nil without TLS
}

// NewKeyring reads the files. readTLS is [TLS.Server] or [TLS.Client].
func NewKeyring(role Role, tokenFile string, readTLS func() (*tls.Config, error)) (*Keyring, error) {
	k := &Keyring{role: role, tokenFile: tokenFile, readTLS: readTLS}
	keys, err := k.read()
	if err != nil {
		return nil, err
	}
	k.Use(keys)
	return k, nil
}

func (k *Keyring) read() (*Keys, error) {
	token, tokenErr := k.role.Token(k.tokenFile)
	secure, err := k.readTLS()
	return &Keys{Token: token, TLS: secure}, errors.Join(tokenErr, err)
}

// Reread returns what the files hold now, for Use. A nil Keyring has empty Keys.
func (k *Keyring) Reread() (*Keys, error) {
	if k == nil {
		return &Keys{}, nil
	}
	keys, err := k.read()
	if err != nil {
		return nil, err
	}
	leaf, now := keys.leaf(), time.Now()
	// The certificate in use may have expired too, and must not hold up the rest of a reload.
	if leaf == nil || leaf.Equal(k.Keys().leaf()) {
		return keys, nil
	}
	if now.Before(leaf.NotBefore) || now.After(leaf.NotAfter) {
		return nil, fmt.Errorf("--tls-cert is valid only from %s to %s", leaf.NotBefore.Format(time.RFC3339), leaf.NotAfter.Format(time.RFC3339))
	}
	return keys, nil
}

// Use puts keys in force. A nil Keyring ignores them.
func (k *Keyring) Use(keys *Keys) {
	if k != nil {
		k.current.Store(keys)
	}
}

// Keys returns those in force.
func (k *Keyring) Keys() *Keys { return k.current.Load() }

// ServerTLS gives each handshake the certificates in force. It is nil without TLS.
func (k *Keyring) ServerTLS() *tls.Config {
	first := k.Keys().TLS
	if first == nil {
		return nil
	}
	config := first.Clone()
	config.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
		current := k.Keys().TLS.Clone()
		current.SessionTicketsDisabled = current.ClientCAs != nil // a resumed session shows no certificate
		return current, nil
	}
	return config
}

func (k *Keys) leaf() *x509.Certificate {
	if k.TLS == nil || len(k.TLS.Certificates) == 0 {
		return nil
	}
	return k.TLS.Certificates[0].Leaf
}

// AdmitsAlike reports whether a server with these keys lets in the same clients as one with the others.
func (k *Keys) AdmitsAlike(other *Keys) bool {
	return k.Token == other.Token && (k.TLS == nil || k.TLS.ClientCAs.Equal(other.TLS.ClientCAs))
}

// Trusts checks a client's certificate again, since its connection may be older than the authorities in force.
func (k *Keys) Trusts(client *tls.ConnectionState) bool {
	if k.TLS == nil || k.TLS.ClientCAs == nil {
		return true
	}
	if client == nil || len(client.PeerCertificates) == 0 {
		return false
	}
	options := x509.VerifyOptions{Roots: k.TLS.ClientCAs, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	for _, intermediate := range client.PeerCertificates[1:] {
		options.Intermediates.AddCert(intermediate)
	}
	_, err := client.PeerCertificates[0].Verify(options)
	return err == nil
}
