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

// OnPort runs a loop that only receives and frees, and the packet path, by turns on one queue.
func OnPort(ctx context.Context, port dpdk.Options, options dataplane.Options, each time.Duration) (results Results, err error) {
	path, err := NewPath(options)
	if err != nil {
		return results, err
	}
	ports, closer, err := dpdk.Open(port)
	if err != nil {
		return results, err
	}
	defer func() { err = cmp.Or(err, closer.Close()) }()
	source := ports[0].Queues()[0]
	queue, ok := source.(discarder)
	if !ok {
		return results, errors.ErrUnsupported
	}

	const bursts = 64
	loops := []*loop{{name: "receive-only", step: func() uint64 { return queue.Discard(bursts) }}, {name: "measuring", step: func() (frames uint64) {
		for range bursts {
			burst, _ := source.Receive() // DPDK's never fails
			frames += path.measure(burst)
		}
		return frames
	}}}
	err = dataplane.OnThread(source, ports[0].CPUs()[0], func() error {
		takeTurns(ctx, loops, each)
		return nil
	})
	if err == nil && loops[0].frames == 0 {
		err = errors.New("the port received nothing")
	}
	results.add("dpdk:"+port.Ports[0], loops)
	return results, err
}
