package collector_test

import (
	"crypto/rand"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func statusOf(t *testing.T, url string, prepare func(*http.Request)) int {
	request := testbed.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil))
	prepare(request)
	response, err := http.DefaultClient.Do(request)
	testbed.Check(err)
	defer response.Body.Close()
	return response.StatusCode
}

func TestTokensGuardEveryRouteAndSubject(t *testing.T) {
	t.Parallel()
	agentToken, readerToken := rand.Text(), rand.Text()
	agentFile, readerFile := rig.FileWith(t, agentToken), rig.FileWith(t, readerToken)
	c := rig.StartCollector(t, t.TempDir(), "--agent-token-file", agentFile, "--http-token-file", readerFile)
	replay := []string{"agent", "--input", "pcap:" + rig.Generate(t, rig.Packets(5000), 96)[0], "--collector", c.Bus, "--seed-file", rig.FileWith(t, "987654321")}
	rig.Fails(t, "token is missing or wrong", replay...)
	rig.Fails(t, "token is missing or wrong", append(replay, "--agent-token-file", readerFile)...)
	replay = append(replay, "--agent-token-file", agentFile, "--sketch", "lss,countmin", "--subflows", "publish", "--epoch", "1h")
	rig.Run(t, append([]string{rig.Program}, replay...)...)
	rig.Run(t, slices.Concat([]string{rig.Program}, replay, []string{"--seed-file", "", "--name", "other"})...) // the log and the routes tell of its seed
	printed := rig.Run(t, slices.Concat([]string{rig.Program}, replay, []string{"--dump"})...)

	routes := []string{"/", "/metrics", "/healthz", "/nothing", "/api/v1/events/00000000000000aa/capture"}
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
			if status := statusOf(t, c.URL+route, prepare); (status != http.StatusUnauthorized) != (name == "bearer" || name == "password") {
				t.Errorf("%s with token %q has status %d", route, name, status)
			}
		}
	}

	rig.CheckPublishOnly(t, func(onError nats.Option) *nats.Conn {
		return testbed.Must(nats.Connect(c.Bus, nats.Token(agentToken), onError))
	})

	c.Stop().Result()
	printed += c.Log.String()
	c = rig.AwaitCollector(rig.Start(t, c.Args...)) // reads the store afresh
	rig.Run(t, slices.Concat([]string{rig.Program}, replay, []string{"--collector", c.Bus})...)
	rig.Fails(t, "token is missing or wrong", "query", "summary", "--url", c.URL)
	if summary := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL, "--http-token-file", readerFile, "--source", "lss"); summary.Frames != 5000 {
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
	token := rig.FileWith(t, rand.Text())
	for _, args := range [][]string{
		{"collector", "--listen", ":4747"}, {"collector", "--http", "0.0.0.0:4780", "--agent-token-file", token},
		{"collector", "--sflow-listen", "[::]:6343"}, {"agent", "--input", "pcap:-", "--metrics", "192.0.2.1:4781"},
	} {
		rig.Fails(t, "--insecure", append(args, "--check")...)
		rig.Run(t, slices.Concat([]string{rig.Program}, args, []string{"--check", "--insecure"})...)
	}
	rig.Run(t, rig.Program, "collector", "--listen", ":4747", "--agent-token-file", token, "--check")
	rig.Fails(t, "must differ", "collector", "--agent-token-file", token, "--http-token-file", token, "--check")
	rig.Fails(t, "is not 16 to", "collector", "--agent-token-file", rig.FileWith(t, ""), "--check")

	c := rig.StartCollector(t, t.TempDir(), "--http-host", "flows.example")
	for host, want := range map[string]int{"localhost:1": 200, "[::1]:1": 200, "Flows.example": 200, "other.example": 421} {
		if status := statusOf(t, c.URL, func(r *http.Request) { r.Host = host }); status != want {
			t.Errorf("Host %s has status %d", host, status)
		}
	}
}

func TestMutualTLS(t *testing.T) {
	t.Parallel()
	serverCert, serverKey := rig.Certificate(t)
	clientCert, clientKey := rig.Certificate(t)
	c := rig.StartCollector(t, t.TempDir(), "--tls-cert", serverCert, "--tls-key", serverKey, "--tls-ca", clientCert)
	replay := []string{"agent", "--input", "pcap:" + rig.Generate(t, rig.Packets(5000), 96)[0], "--collector", c.Bus}
	summary := []string{"query", "summary", "--url", c.URL}
	for _, wrong := range [][]string{
		{"--tls-ca", serverCert},
		{"--tls-ca", serverCert, "--tls-cert", serverCert, "--tls-key", serverKey},
		{"--tls-ca", clientCert, "--tls-cert", clientCert, "--tls-key", clientKey},
	} {
		rig.Fails(t, "cannot reach", append(replay, wrong...)...)
		rig.Fails(t, "cannot reach", append(summary, wrong...)...)
	}
	right := []string{"--tls-ca", serverCert, "--tls-cert", clientCert, "--tls-key", clientKey}
	rig.Run(t, slices.Concat([]string{rig.Program}, replay, right)...)
	if got := rig.Ask[query.Summary](t, append(summary, right...)...); got.Frames != 5000 || !strings.HasPrefix(c.URL, "https://") {
		t.Errorf("%s has %d frames", c.URL, got.Frames)
	}
}
