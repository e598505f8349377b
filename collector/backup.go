package collector

import (
	"context"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/internal/store/backup"
)

// allowBackups lets `sketchtap backup` hold the chores, and reach an embedded bus.
func (c *Collector) allowBackups(ctx context.Context, conn *nats.Conn) error {
	err := c.backups.Listen(conn)
	if err != nil || c.server == nil || !c.host.busPort {
		return err
	}
	stop, err := backup.ServeSocket(ctx, c.server.directory, c.server, c.server.ownToken)
	if err != nil { // a full disk, or a file system without sockets, must not keep the store from being read
		c.log.Warn("sketchtap backup cannot reach this collector", "cause", err)
		return nil
	}
	c.onClose(stop)
	return nil
}
