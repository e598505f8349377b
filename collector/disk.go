package collector

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

const diskInterval = 250 * time.Millisecond

// diskGuard refuses Reports while the disk is nearly full, so that they wait at their agents and the
// store stays readable. It deletes nothing, because another program may be what fills the disk.
type diskGuard struct {
	*Collector
	minFree uint64
	settled bool // whether the streams are known to be as c.diskFull says
}

func freeBytes(path string) (uint64, error) {
	var disk unix.Statfs_t
	err := unix.Statfs(path, &disk)
	return disk.Bavail * uint64(disk.Bsize), err
}

func (g *diskGuard) check(ctx context.Context) error {
	free, err := freeBytes(g.server.directory)
	if err != nil {
		return err
	}
	g.diskFree.Store(free)
	wasFull := g.diskFull.Load()
	full := free < g.minFree || wasFull && free < g.minFree+g.minFree/4
	if full != wasFull {
		g.diskFull.Store(full)
		if g.settled = false; full {
			g.log.Error("the disk is nearly full, so Reports are refused; free some space, or lower --retain-size", "free_bytes", free)
		} else {
			g.log.Info("the disk has room again", "free_bytes", free)
		}
	}
	// A stream that once failed to write takes nothing more until it is opened again.
	if !full && g.server.needsRestart() {
		g.log.Warn("opening the store again, after a failed write")
		if err := g.server.restart(); err != nil {
			return err
		}
		g.settled = false
	}
	if g.settled {
		return nil
	}
	if err := errors.Join(g.store.SetReadOnly(ctx, full), g.sflow.store.SetReadOnly(ctx, full), g.netflow.store.SetReadOnly(ctx, full)); err != nil {
		return fmt.Errorf("tell the streams: %w", err)
	}
	g.settled = true
	return nil
}
