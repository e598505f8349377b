package rig

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// FileWith writes a line to a temporary file.
func FileWith(t testing.TB, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	testbed.Check(os.WriteFile(path, []byte(text+"\n"), 0o600))
	return path
}

// Certificate is its own authority, and suits both ends.
func Certificate(t testing.TB) (cert, key string) {
	private := testbed.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{{127, 0, 0, 1}},
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	write := func(kind string, der []byte) string {
		return FileWith(t, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	return write("CERTIFICATE", testbed.Must(x509.CreateCertificate(rand.Reader, template, template, private.Public(), private))),
		write("EC PRIVATE KEY", testbed.Must(x509.MarshalECPrivateKey(private)))
}

// CheckPublishOnly tries, with an agent's credentials, what only a collector may do.
func CheckPublishOnly(t *testing.T, connect func(onError nats.Option) *nats.Conn) {
	var violations output
	conn := connect(nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { fmt.Fprintln(&violations, err) }))
	defer conn.Close()
	forbidden := []string{
		"$JS.API.STREAM.DELETE." + bus.ReportStream, "$JS.API.STREAM.PURGE." + bus.ReportStream, "$JS.API.STREAM.MSG.GET." + bus.ReportStream,
		"$KV.SKETCHTAP.profile", "sketchtap.rollup", "$JS.API.STREAM.SNAPSHOT." + bus.ReportStream, "sketchtap.hold",
	}
	for _, subject := range forbidden {
		testbed.Check(conn.Publish(subject, nil))
		for _, allowed := range []string{"sketchtap.report.00", "sketchtap.hello"} { // and as the place for an answer
			testbed.Check(conn.PublishRequest(allowed, subject, nil))
		}
	}
	testbed.Must(conn.SubscribeSync(bus.ReportSubjects))
	testbed.Must(conn.Request("sketchtap.hello", nil, Patience))
	for _, subject := range append(forbidden, bus.ReportSubjects) {
		Eventually(t, "the refusal of "+subject, func() bool { return strings.Contains(violations.String(), ` to "`+subject+`"`) })
	}
}
