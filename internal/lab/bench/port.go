package bench

import (
	"cmp"
	"context"
	"errors"
	"math"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/dataplane/dpdk"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

// discarder is a queue that can receive and free bursts without leaving C.
type discarder interface {
	dataplane.Timed
	Discard(bursts int) uint64
	DiscardFor(length time.Duration) uint64
}

// OnPort runs a loop that only receives and frees, and the packet path, by turns on one queue.
func OnPort(ctx context.Context, port dpdk.Options, options dataplane.Options, each time.Duration) (results Results, err error) {
	path, err := NewPath(options)
	if err != nil {
		return results, err
	}
	err = onQueue(port, func(queue discarder) uint64 {
		const bursts = 64
		loops := []*loop{{name: "receive-only", step: func() uint64 { return queue.Discard(bursts) }}, {name: "measuring", step: func() (frames uint64) {
			for range bursts {
				burst, _ := queue.Receive() // DPDK's never fails
				frames += path.measure(burst)
			}
			return frames
		}}}
		takeTurns(ctx, loops, each)
		results.add("dpdk:"+port.Ports[0], loops)
		return loops[0].frames
	})
	return results, err
}

// Gaps are the times between the polls of a loop in C that only receives and frees: what the
// machine allows any program. The names are those of the agent's result.
type Gaps struct {
	Longest float64 `json:"longest_poll_gap_seconds"`
	Usual   float64 `json:"poll_gap_p9999_seconds"`
}

// Tables implements render.Tabular.
func (g Gaps) Tables() []render.Table {
	t := render.Table{Columns: []string{"longest_gap_us", "p9999_gap_us"}}
	t.Add(render.Number(math.Round(g.Longest*1e6)), render.Number(math.Round(g.Usual*1e6)))
	return []render.Table{t}
}

// GapsOnPort runs that loop for so long.
func GapsOnPort(port dpdk.Options, length time.Duration) (gaps Gaps, err error) {
	err = onQueue(port, func(queue discarder) uint64 {
		frames := queue.DiscardFor(length)
		gaps = Gaps{queue.Gaps().Longest.Seconds(), queue.Gaps().Usual.Seconds()}
		return frames
	})
	return gaps, err
}

// onQueue calls receive on a worker's thread. It returns how many frames came.
func onQueue(port dpdk.Options, receive func(discarder) uint64) (err error) {
	ports, closer, err := dpdk.Open(port)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, closer.Close()) }()
	queue, ok := ports[0].Queues()[0].(discarder)
	if !ok {
		return errors.ErrUnsupported
	}
	return dataplane.OnThread(queue, ports[0].CPUs()[0], func() error {
		if receive(queue) == 0 {
			return errors.New("the port received nothing")
		}
		return nil
	})
}
