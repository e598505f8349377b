package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/dataplane/dpdk"
	"github.com/sketchtap/sketchtap/dataplane/pcapfile"
	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/protocol/sflow"
	"github.com/sketchtap/sketchtap/internal/protocol/subflows"
	"github.com/sketchtap/sketchtap/report"
)

// input is one --input: a live port, or a file. Each is a tap of its own in Reports.
type input struct {
	name   string
	port   dataplane.Port     // nil for a file
	file   *pcapfile.Sequence // nil for a port
	device *switchPort        // the port again, if it is a switch
	mode   string             // how the kernel hands over frames
	mtu    int                // beyond which only offloads make packets; 0 if unknown
	index  uint32             // its ifIndex in exports
	// patient says that it loses nothing while the agent waits for its outputs.
	patient bool
	nearby  []int // the CPUs to pin to, if the user names none

	queues   []*queue
	detector *detect.Tap // nil without rules

	account account
}

// queue is a receive queue with its worker.
type queue struct {
	source   dataplane.Source
	worker   *dataplane.Worker
	ring     *dataplane.Ring  // nil if nothing exports samples
	subflows *subflows.Sender // nil unless they are published
	cpu      int
}

func (a *agent) openInputs(ctx context.Context) error {
	if a.config.Switch != nil {
		return a.openSwitch(ctx)
	}
	dpdkPorts, err := a.openDPDK()
	if err != nil {
		return err
	}
	for i, name := range a.config.Inputs {
		in := &input{name: tapName(name)}
		switch kind, target, _ := SplitInput(name); kind {
		case DPDKInput:
			in.port, in.patient, in.nearby = dpdkPorts[0], dpdkPorts[0].Patient(), dpdkPorts[0].CPUs()
			a.logSetup(in, dpdkPorts[0].(dpdk.Described).Setup())
			dpdkPorts = dpdkPorts[1:]
		case XDPInput, PacketInput:
			if err := a.openInterface(in, kind, target); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		case FileInput:
			if in.file, err = pcapfile.OpenSequence(target); errors.Is(err, pcapfile.ErrEmpty) && (len(a.inputs) > 0 || i+1 < len(a.config.Inputs)) {
				a.log.Warn(fmt.Sprint("left out ", err))
				continue
			} else if err != nil {
				return err
			}
			in.patient = true
			a.onClose(in.file.Close)
		}
		if err := a.addInput(in); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// tapName shortens an input's name to what a Report holds, keeping its more telling end.
func tapName(name string) string {
	return strings.ToValidUTF8(name[max(0, len(name)-report.MaxNameLength):], "")
}

func (a *agent) openDPDK() ([]dpdk.Port, error) {
	options := a.config.DPDK()
	if len(options.Ports) == 0 {
		return nil, nil
	}
	ports, closer, err := dpdk.Open(options)
	if err == nil {
		a.onClose(closer.Close)
	}
	return ports, err
}

func (a *agent) logSetup(in *input, s dpdk.Setup) {
	log := a.log.With("input", in.name)
	facts := log.With("driver", s.Driver, "burst_mode", cmp.Or(s.BurstMode, "unknown"), "rx_descriptors", s.RxDescriptors,
		"mtu", s.MTU, "mbufs", s.Mbufs, "mbuf_bytes", s.MbufBytes, "scatter", s.Scatter, "rss", cmp.Or(strings.Join(s.RSS, ","), "none"), "numa_node", s.Node)
	if s.TxDescriptors != 0 {
		facts = facts.With("tx_descriptors", s.TxDescriptors)
	}
	if s.Lasts != 0 {
		facts = facts.With("ring_lasts", s.Lasts.Round(time.Microsecond), "at_bits_per_second", s.Speed)
	}
	facts.Info("port set up", "nap", s.Nap.Round(time.Microsecond))
	for _, warning := range s.Warnings {
		log.Warn(warning)
	}
}

func (a *agent) addInput(in *input) error {
	in.account.port = in.port
	status, err := in.status()
	if err != nil && !errors.Is(err, dataplane.ErrUnreadable) {
		return err
	}
	in.index = status.Index
	for in.index == 0 || in.index > sflow.MaxIndex || slices.ContainsFunc(a.inputs, func(other *input) bool { return other.index == in.index }) {
		in.index = in.index%sflow.MaxIndex + 1
	}
	a.inputs = append(a.inputs, in)

	sources := []dataplane.Source{in.file}
	if in.port != nil {
		sources = in.port.Queues()
	}
	if a.detection != nil {
		in.detector = a.newDetector(in)
	}
	for _, source := range sources {
		q := &queue{source: source}
		if q.cpu, err = a.takeCPU(in); err != nil {
			return err
		}
		if a.config.exports() {
			q.ring = dataplane.NewRing(in.patient)
		}
		options := a.config.Measure
		options.Agent, options.Input, options.Samples, options.MTU = a.config.Name, in.name, q.ring, in.mtu
		// A port fills its queues while the agent starts. A file's frames are all wanted, and a switch
		// has counted the frames that its waiting samples stand for.
		options.SkipBacklog = !in.patient && in.device == nil
		if in.device != nil { // it has done the sampling
			options.Sampler, options.Rate = "random", 1
		}
		if a.config.Subflows == publishSubflows {
			q.subflows = subflows.NewSender(a.config.Name, in.name, options.Profile, options.Sketches, in.file != nil)
			options.Subflows = q.subflows
		}
		if options.SamplerSeed == 0 {
			options.SamplerSeed = rand.Uint64()
		}
		if options.SamplerSeed += uint64(len(a.queues)); in.detector != nil {
			options.Watch = in.detector.Watch(^options.SamplerSeed)
		}
		if q.worker, err = dataplane.NewWorker(options); err != nil {
			return err
		}
		in.queues, a.queues = append(in.queues, q), append(a.queues, q)
	}
	return nil
}

// takeCPU finds a live queue a CPU that no other worker is pinned to.
func (a *agent) takeCPU(in *input) (int, error) {
	choices := in.nearby
	if len(a.config.CPUs) > 0 {
		choices = a.config.CPUs
	}
	if in.port == nil || len(choices) == 0 {
		return dataplane.AnyCPU, nil
	}
	for _, cpu := range choices {
		if !slices.ContainsFunc(a.queues, func(q *queue) bool { return q.cpu == cpu }) {
			return cpu, nil
		}
	}
	if len(a.config.CPUs) > 0 {
		return 0, fmt.Errorf("--cpus names %d CPUs, and there are more receive queues", len(choices))
	}
	a.log.Warn("more receive queues than lcores, so a worker is not pinned", "input", in.name)
	return dataplane.AnyCPU, nil
}

// status reads the port's state. If that fails, it gives the last counts with the error.
func (in *input) status() (dataplane.Status, error) {
	if in.port == nil {
		return dataplane.Status{Up: true}, nil
	}
	return in.account.status()
}

// progress sums the input's workers.
func (in *input) progress() (sum dataplane.Progress) {
	for _, q := range in.queues {
		p := q.worker.Progress()
		sum.Frames += p.Frames
		sum.Bytes += p.Bytes
		sum.NonIP += p.NonIP
		sum.Malformed += p.Malformed
		sum.Samples += p.Samples
		sum.SubflowsDropped += p.SubflowsDropped
		if q.subflows != nil {
			sum.SubflowsDropped += q.subflows.Dropped.Load()
		}
	}
	if in.device != nil { // as of the last epoch
		totals := in.device.totals.Load()
		sum.Frames, sum.Bytes, sum.NonIP, sum.Malformed = totals.Frames, totals.Bytes, totals.NonIP, totals.Malformed
	}
	return sum
}

// samplesDropped is how many samples found an export ring full, or were lost on the way from a switch.
func (in *input) samplesDropped() (sum uint64) {
	if in.device != nil {
		sum = in.device.samples.Lost()
	}
	for _, q := range in.queues {
		if q.ring != nil {
			sum += q.ring.Dropped()
		}
	}
	return sum
}
