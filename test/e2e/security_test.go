package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func fileWith(t testing.TB, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	testbed.Check(os.WriteFile(path, []byte(text+"\n"), 0o600))
	return path
}

// certificate is its own authority, and suits both ends.
func certificate(t testing.TB) (cert, key string) {
	private := testbed.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{{127, 0, 0, 1}},
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	write := func(kind string, der []byte) string {
		return fileWith(t, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	return write("CERTIFICATE", testbed.Must(x509.CreateCertificate(rand.Reader, template, template, private.Public(), private))),
		write("EC PRIVATE KEY", testbed.Must(x509.MarshalECPrivateKey(private)))
}

func statusOf(t *testing.T, url string, prepare func(*http.Request)) int {
	request := testbed.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil))
	prepare(request)
	response, err := http.DefaultClient.Do(request)
	testbed.Check(err)
	defer response.Body.Close()
	return response.StatusCode
}

func fails(t *testing.T, cause string, args ...string) {
	t.Helper()
	if p := start(t, append([]string{sketchtap}, args...)...); p.status() == 0 || !strings.Contains(p.stderr.String(), cause) {
		t.Errorf("%v: want a failure with %q, got %s", args, cause, p.stderr.String())
	}
}

// checkPublishOnly tries, with an agent's credentials, what only a collector may do.
func checkPublishOnly(t *testing.T, connect func(onError nats.Option) *nats.Conn) {
	var violations output
	conn := connect(nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { fmt.Fprintln(&violations, err) }))
	defer conn.Close()
	forbidden := []string{
		"$JS.API.STREAM.DELETE." + bus.ReportStream, "$JS.API.STREAM.PURGE." + bus.ReportStream, "$JS.API.STREAM.MSG.GET." + bus.ReportStream,
		"$KV.SKETCHTAP.profile", "sketchtap.rollup",
	}
	for _, subject := range forbidden {
		testbed.Check(conn.Publish(subject, nil))
		for _, allowed := range []string{"sketchtap.report.00", "sketchtap.hello"} { // and as the place for an answer
			testbed.Check(conn.PublishRequest(allowed, subject, nil))
		}
	}
	testbed.Must(conn.SubscribeSync(bus.ReportSubjects))
	testbed.Must(conn.Request("sketchtap.hello", nil, patience))
	for _, subject := range append(forbidden, bus.ReportSubjects) {
		eventually(t, "the refusal of "+subject, func() bool { return strings.Contains(violations.String(), ` to "`+subject+`"`) })
	}
}

func TestTokensGuardEveryRouteAndSubject(t *testing.T) {
	t.Parallel()
	agentToken, readerToken := rand.Text(), rand.Text()
	agentFile, readerFile := fileWith(t, agentToken), fileWith(t, readerToken)
	c := startCollector(t, t.TempDir(), "--agent-token-file", agentFile, "--http-token-file", readerFile)
	replay := []string{"agent", "--input", "pcap:" + generate(t, packets(5000), 96)[0], "--collector", c.bus, "--seed-file", fileWith(t, "987654321")}
	fails(t, "token is missing or wrong", replay...)
	fails(t, "token is missing or wrong", append(replay, "--agent-token-file", readerFile)...)
	replay = append(replay, "--agent-token-file", agentFile, "--sketch", "lss,countmin", "--subflows", "publish", "--epoch", "1h")
	run(t, append([]string{sketchtap}, replay...)...)
	fails(t, "seed differs", append(replay, "--seed-file", "")...)
	printed := run(t, slices.Concat([]string{sketchtap}, replay, []string{"--dump"})...)

	routes := []string{"/", "/metrics", "/healthz", "/nothing"}
	for _, kind := range query.Kinds {
		routes = append(routes, "/api/v1/"+kind.Name)
	}
	for _, route := range routes {
		for name, prepare := range map[string]func(*http.Request){
			"none":     func(*http.Request) {},
			"agent's":  func(r *http.Request) { r.Header.Set("Authorization", "Bearer "+agentToken) },
			"cut":      func(r *http.Request) { r.SetBasicAuth("me", readerToken[1:]) },
			"bearer":   func(r *http.Request) { r.Header.Set("Authorization", "Bearer "+readerToken) },
			"password": func(r *http.Request) { r.SetBasicAuth("me", readerToken) },
		} {
			if status := statusOf(t, c.url+route, prepare); (status != http.StatusUnauthorized) != (name == "bearer" || name == "password") {
				t.Errorf("%s with token %q has status %d", route, name, status)
			}
		}
	}

	checkPublishOnly(t, func(onError nats.Option) *nats.Conn {
		return testbed.Must(nats.Connect(c.bus, nats.Token(agentToken), onError))
	})

	c.stop().result()
	printed += c.stderr.String()
	c = awaitCollector(start(t, c.Args...)) // reads the store afresh
	run(t, slices.Concat([]string{sketchtap}, replay, []string{"--collector", c.bus})...)
	fails(t, "token is missing or wrong", "query", "summary", "--url", c.url)
	if summary := ask[query.Summary](t, "query", "summary", "--url", c.url, "--http-token-file", readerFile, "--source", "lss"); summary.Frames != 5000 {
		t.Errorf("the store has %d frames", summary.Frames)
	}
	for _, secret := range []string{agentToken, readerToken, "987654321"} {
		if strings.Contains(printed, secret) {
			t.Errorf("a secret is in %s", printed)
		}
	}
}

func TestOpenAddressesNeedAToken(t *testing.T) {
	t.Parallel()
	token := fileWith(t, rand.Text())
	for _, args := range [][]string{
		{"collector", "--listen", ":4747"}, {"collector", "--http", "0.0.0.0:4780", "--agent-token-file", token},
		{"collector", "--sflow-listen", "[::]:6343"}, {"agent", "--input", "pcap:-", "--metrics", "192.0.2.1:4781"},
	} {
		fails(t, "--insecure", append(args, "--check")...)
		run(t, slices.Concat([]string{sketchtap}, args, []string{"--check", "--insecure"})...)
	}
	run(t, sketchtap, "collector", "--listen", ":4747", "--agent-token-file", token, "--check")
	fails(t, "must differ", "collector", "--agent-token-file", token, "--http-token-file", token, "--check")
	fails(t, "is not 16 to", "collector", "--agent-token-file", fileWith(t, ""), "--check")

	c := startCollector(t, t.TempDir(), "--http-host", "flows.example")
	for host, want := range map[string]int{"localhost:1": 200, "[::1]:1": 200, "Flows.example": 200, "other.example": 421} {
		if status := statusOf(t, c.url, func(r *http.Request) { r.Host = host }); status != want {
			t.Errorf("Host %s has status %d", host, status)
		}
	}
}

func TestMutualTLS(t *testing.T) {
	t.Parallel()
	serverCert, serverKey := certificate(t)
	clientCert, clientKey := certificate(t)
	c := startCollector(t, t.TempDir(), "--tls-cert", serverCert, "--tls-key", serverKey, "--tls-ca", clientCert)
	replay := []string{"agent", "--input", "pcap:" + generate(t, packets(5000), 96)[0], "--collector", c.bus}
	summary := []string{"query", "summary", "--url", c.url}
	for _, wrong := range [][]string{
		{"--tls-ca", serverCert},
		{"--tls-ca", serverCert, "--tls-cert", serverCert, "--tls-key", serverKey},
		{"--tls-ca", clientCert, "--tls-cert", clientCert, "--tls-key", clientKey},
	} {
		fails(t, "cannot reach", append(replay, wrong...)...)
		fails(t, "cannot reach", append(summary, wrong...)...)
	}
	right := []string{"--tls-ca", serverCert, "--tls-cert", clientCert, "--tls-key", clientKey}
	run(t, slices.Concat([]string{sketchtap}, replay, right)...)
	if got := ask[query.Summary](t, append(summary, right...)...); got.Frames != 5000 || !strings.HasPrefix(c.url, "https://") {
		t.Errorf("%s has %d frames", c.url, got.Frames)
	}
}
