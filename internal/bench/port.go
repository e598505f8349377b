package bench

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/dataplane/dpdk"
)

// discarder is a queue that can receive and free bursts without leaving C.
type discarder interface {
	Discard(bursts int) uint64
}

// ReceiveOnly measures the ceiling of a DPDK port: a loop that only receives and frees.
func ReceiveOnly(ctx context.Context, options dpdk.Options, duration time.Duration) (results Results, err error) {
	ports, closer, err := dpdk.Open(options)
	if err != nil {
		return results, err
	}
	defer func() { err = cmp.Or(err, closer.Close()) }()
	source := ports[0].Queues()[0]
	queue, ok := source.(discarder)
	if !ok {
		return results, errors.ErrUnsupported
	}
	err = dataplane.OnThread(source, ports[0].CPUs()[0], func() error {
		started, frames := time.Now(), uint64(0)
		for time.Since(started) < duration && ctx.Err() == nil {
			frames += queue.Discard(1000)
		}
		if frames == 0 {
			return errors.New("the port received nothing")
		}
		results.add("dpdk:"+options.Ports[0], "receive-only", frames, time.Since(started))
		return nil
	})
	return results, err
}
