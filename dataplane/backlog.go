package dataplane

import (
	"errors"
	"io"
	"time"
)

// largestBacklog is more frames than a receive queue holds. It ends the skipping of one that never empties.
const largestBacklog = 1 << 18

// batcher is a Source that holds frames back for a while, so that an empty burst does not mean an empty queue.
type batcher interface {
	// SkipBefore leaves out those of them that arrived before start.
	SkipBefore(start time.Time)
}

// skipBacklog receives the frames that wait in a queue, and measures none.
func skipBacklog(source Source) error {
	for skipped := 0; skipped < largestBacklog; {
		burst, err := source.Receive()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if burst.Count == 0 {
			break
		}
		skipped += burst.Count
	}
	if held, ok := source.(batcher); ok {
		held.SkipBefore(time.Now())
	}
	return nil
}
