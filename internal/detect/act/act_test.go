package act

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/test/testbed"
)

func script(t *testing.T, body string) string {
	path := filepath.Join(t.TempDir(), "an action; $(x)")
	testbed.Check(os.WriteFile(path, []byte("#!/bin/sh\n"+body), 0o700))
	return path
}

func TestAProgramGetsTheEventAndNoToken(t *testing.T) {
	t.Setenv("SKETCHTAP_AGENT_TOKEN", "secret")
	path := script(t, `cat >"$0.out"; env >>"$0.out"`)
	testbed.Check(program(path)(t.Context(), []byte("{}\n")))
	if out := string(testbed.Must(os.ReadFile(path + ".out"))); !strings.HasPrefix(out, "{}\n") || strings.Contains(out, "=secret") || !strings.Contains(out, "PATH=") {
		t.Errorf("it got %s", out)
	}
	if err := program(script(t, "echo no route; exit 3"))(t.Context(), nil); !strings.Contains(fmt.Sprint(err), "status 3: no route") {
		t.Errorf("a failure gives %v", err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := program(script(t, "sleep 60"))(ctx, nil); !strings.Contains(fmt.Sprint(err), "killed") {
		t.Errorf("one that hangs gives %v", err)
	}
}

func TestAWebhookIsTriedAgainOnlyWhereThatMayHelp(t *testing.T) {
	for status, want := range map[int]*Refusal{204: nil, 404: {Final: true}, 302: {Final: true}, 503: {RetryAfter: 7 * time.Second}, 429: {RetryAfter: 7 * time.Second}} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Location", "/elsewhere")
			w.Header().Set("Retry-After", "7")
			w.WriteHeader(status)
		}))
		hook := webhookTarget(Config{Webhook: server.URL + "/secret"})
		err := hook.send(t.Context(), &Call{})
		got := refusalIn(err)
		if (err == nil) != (want == nil) || want != nil && (got.Final != want.Final || got.RetryAfter != want.RetryAfter) {
			t.Errorf("status %d gives %#v", status, err)
		}
		server.Close()
		err = hook.send(t.Context(), &Call{})
		if refusalIn(err) == nil || refusalIn(err).Final || strings.Contains(err.Error(), "secret") {
			t.Errorf("a closed port gives %v", err)
		}
	}
}
