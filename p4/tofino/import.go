package tofino

import (
	"fmt"
	"io"

	"github.com/sketchtap/sketchtap/p4/internal/sighted"
	"github.com/sketchtap/sketchtap/report"
)

// Input is the name of a switch's tap in its Reports.
const Input = "tofino"

// ReadDump turns the dump of one epoch into the Report of the named agent. The Report's ID follows
// from its contents, so a collector counts it once however often it is sent.
func ReadDump(source io.Reader, agent string) (*report.Report, error) {
	d, err := parseDump(source)
	if err != nil {
		return nil, err
	}
	return d.report(agent, Input)
}

func (d *dump) report(agent, input string) (*report.Report, error) {
	counters, err := d.totals()
	if err != nil {
		return nil, err
	}
	b, err := newBank(d)
	if err != nil {
		return nil, err
	}
	whole := report.New(d.Profile)
	for pipe := range b.pipes {
		part, err := b.readPipe(pipe)
		if err != nil {
			return nil, fmt.Errorf("pipe %d: %w", pipe, err)
		}
		if err := whole.Append(part); err != nil {
			return nil, err
		}
	}
	whole.Start = d.Start.UTC()
	whole.End = whole.Start.Add(d.Profile.Epoch)
	whole.Taps = []report.Tap{{Agent: agent, Input: input, Counters: counters}}
	if b.details != nil {
		sighted.Describe(whole, b.sighted)
	}
	whole.ID = whole.ContentID()
	return whole, checkFlowsFit(whole)
}

// maxCount is more than a chip can count in the longest epoch, and keeps sums from wrapping.
const maxCount = 1 << 58

func (d *dump) totals() (report.Counters, error) {
	c, found := d.Counters[totalsCounter]
	if !found {
		return report.Counters{}, fmt.Errorf("the dump has no counter %s", totalsCounter)
	}
	sum := report.Counters{NonIP: c.Packets[nonIPClass], Malformed: c.Packets[malformedClass], IPBytes: c.Bytes[ipClass]}
	for class := range classes {
		if c.Bytes[class] > maxCount || c.Packets[class] > c.Bytes[class] {
			return report.Counters{}, fmt.Errorf("counter %s cannot have %d frames of %d bytes", totalsCounter, c.Packets[class], c.Bytes[class])
		}
		sum.Frames += c.Packets[class]
		sum.Bytes += c.Bytes[class]
	}
	return sum, nil
}

// checkFlowsFit catches a bank that was read while in use, or whose registers were not cleared.
func checkFlowsFit(r *report.Report) error {
	counted := r.Totals().Packets()
	left := counted
	for _, flow := range r.Flows.All() {
		if flow.Packets > left {
			return fmt.Errorf("the sampled flows have more packets than the %d that the switch counted; was the bank cleared, and idle when read?", counted)
		}
		left -= flow.Packets
	}
	return nil
}
