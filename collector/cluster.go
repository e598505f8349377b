package collector

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/service/access"
	"github.com/sketchtap/sketchtap/internal/store"
)

// electionPatience is how long a starting collector waits for a cluster that has no leader.
const electionPatience = 30 * time.Second

func (c Config) cluster() bus.Endpoint {
	endpoint := bus.Endpoint{Cluster: c.NATS, TokenFile: c.NATSTokenFile, Role: access.Collector}
	if c.NATSCA != "" {
		endpoint.TLS = access.TLS{CA: c.NATSCA, Cert: c.TLSCert, Key: c.TLSKey}
	}
	return endpoint
}

// openOnCluster is store.Open with patience.
func openOnCluster(ctx context.Context, conn *nats.Conn, options store.Options) (*store.Store, error) {
	for deadline := time.Now().Add(electionPatience); ; time.Sleep(250 * time.Millisecond) {
		s, err := store.Open(ctx, conn, options)
		if err == nil {
			return s, nil
		}
		const notClustered = 10074 // JetStream's code for replicas on a lone server
		refusal, _ := errors.AsType[*jetstream.APIError](err)
		if refusal != nil && refusal.ErrorCode == notClustered || time.Now().After(deadline) || ctx.Err() != nil {
			return nil, fmt.Errorf("--nats, with --replicas %d: %w", options.Replicas, cmp.Or(conn.LastError(), err))
		}
	}
}
