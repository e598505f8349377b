package collector

import (
	"context"
	"net/netip"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
)

// welcome is for an agent that has been admitted.
func (c *Collector) welcome(ctx context.Context, hello bus.Hello) bus.Welcome {
	err := c.store.NoteAccounted(ctx, hello.Accounts)
	if err != nil {
		return bus.Welcome{Failure: err.Error()}
	}
	return bus.Welcome{Spread: c.store.Spread(hello.Profile.Epoch)}
}

// ownPrefixes are those of the collector's --account, or else of the agents'. Rules go by the first alone, so that
// no agent can change what they act on.
func (c *Collector) ownPrefixes(ctx context.Context) []netip.Prefix {
	own := c.compiled.Load().directory.Own
	if len(own) > 0 {
		return own
	}
	prefixes, _ := c.store.Accounted(ctx) // a store that does not answer fails the query
	return prefixes
}
