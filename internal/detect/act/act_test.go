package act

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"github.com/sketchtap/sketchtap/internal/detect"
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
	for name, statuses := range map[string][]int{"done": {503, 200}, "refused": {404}, "moved": {302}, "down": {500, 500, 500, 500}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var calls atomic.Int32
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Location", "/elsewhere")
				w.WriteHeader(statuses[min(int(calls.Add(1)), len(statuses))-1])
			}))
			defer server.Close()
			if err := webhook(server.URL+"/secret")(t.Context(), nil); (err == nil) != (name == "done") || int(calls.Load()) != len(statuses) || strings.Contains(fmt.Sprint(err), "secret") {
				t.Errorf("%d calls, and %v", calls.Load(), err)
			}
		})
	}
}

func TestAStuckActionDropsStartsAndNeverTheirEnds(t *testing.T) {
	a, stuck := Start(Config{}, slog.New(slog.DiscardHandler)), make(chan struct{})
	var open atomic.Int32
	a.start(t.Context(), "stuck", func(_ context.Context, event []byte) error {
		<-stuck
		open.Add(map[bool]int32{true: 1, false: -1}[strings.Contains(string(event), `"state":"start"`)])
		return nil
	})
	x := a.actions[0]
	x.limiter.SetLimit(rate.Inf)
	for _, state := range []string{detect.Started, detect.Ended} {
		for i := range 1500 {
			a.Tell(detect.Event{ID: fmt.Sprint(i), Victim: fmt.Sprint(i), State: state})
		}
	}
	close(stuck)
	if a.Close(); open.Load() != 0 || x.dropped.Load() == 0 || x.done.Load()+x.dropped.Load() != 3000 {
		t.Errorf("%d are left open; %d done and %d dropped", open.Load(), x.done.Load(), x.dropped.Load())
	}
}
