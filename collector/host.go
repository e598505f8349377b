package collector

import (
	"context"
	"log/slog"
	"net/http"
	"time"

	"github.com/sketchtap/sketchtap/internal/protocol/intake"
	"github.com/sketchtap/sketchtap/internal/service/httpserve"
)

// host gives a collector its ports, and times its chores. Tests keep the ports in memory, because
// the clock of testing/synctest stops while a goroutine waits on a real socket.
type host struct {
	busPort    bool // whether the embedded bus has a TCP port
	listenHTTP func(context.Context, httpserve.Options) (webServer, error)
	listenUDP  func(ctx context.Context, address string) (intake.Socket, error)
	nextChore  func(pause time.Duration) <-chan time.Time
	// settleBus runs before the embedded bus stops. The server then sleeps while it holds a lock,
	// and a request that still waited for that lock would stop a test's clock.
	settleBus func()
}

// webServer is what a collector needs of an httpserve.Server.
type webServer interface {
	Serve(http.Handler, *slog.Logger)
	URL() string
	Close()
}

var realHost = host{busPort: true, listenHTTP: listenHTTP, listenUDP: intake.Listen, nextChore: time.After, settleBus: func() {}}

func listenHTTP(ctx context.Context, options httpserve.Options) (webServer, error) {
	return httpserve.Listen(ctx, options)
}
