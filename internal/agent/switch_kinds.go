package agent

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/p4"
	"github.com/sketchtap/sketchtap/p4/tofino"
	"github.com/sketchtap/sketchtap/report"
)

// SwitchConfig makes a P4 switch the agent's input.
type SwitchConfig struct {
	Thrift        string
	BFRT          string // a Tofino's server, in place of Thrift
	CPUInterface  string // where its samples arrive; empty for none
	CPUPort       int
	MirrorSession int
}

func (c SwitchConfig) address() string { return cmp.Or(c.BFRT, c.Thrift) }

// String is part of the agent's sub-agent ID, which must not change between releases.
func (c SwitchConfig) String() string {
	return fmt.Sprintf("{%s %s %d %d}", c.address(), c.CPUInterface, c.CPUPort, c.MirrorSession)
}

// connection is a switch that has been set up. After any error it is closed.
type connection interface {
	Check() error
	// collect ends the epoch that the worker's Report of the samples is of, and takes its names and times.
	collect(sampled *report.Report) (*report.Report, error)
	Close() error
}

type switchSamples interface {
	dataplane.Source
	Lost() uint64
}

// backEnd is what differs between the kinds of switch.
type backEnd struct {
	samples switchSamples
	connect func() (connection, error)
}

func (c Config) checkSwitch() error {
	flag := "--thrift"
	if c.Switch.BFRT != "" {
		flag = "--bfrt"
	}
	switch _, _, err := net.SplitHostPort(c.Switch.address()); {
	case err != nil:
		return fmt.Errorf("%s %q is not HOST:PORT", flag, c.Switch.address())
	case c.exports() && c.Switch.CPUInterface == "":
		return errors.New("--sflow and --ipfix need --cpu-interface, where the switch's samples arrive")
	case c.Switch.BFRT == "":
		return c.bmv2Options().Check()
	case c.Measure.Sampler != "sketchflow":
		return fmt.Errorf("a Tofino samples with sketchflow, not %s", c.Measure.Sampler)
	}
	return c.tofinoOptions().Check()
}

func (c Config) backEnd(cpuPort dataplane.Source) backEnd {
	c.Measure.SamplerSeed = cmp.Or(c.Measure.SamplerSeed, rand.Uint64())
	if c.Switch.BFRT == "" {
		return backEnd{p4.NewSamples(cpuPort), func() (connection, error) {
			s, err := p4.Connect(c.bmv2Options())
			return bmv2Connection{s}, err
		}}
	}
	samples := tofino.NewSamples(cpuPort)
	return backEnd{samples, func() (connection, error) {
		wanted := samples
		if c.Switch.CPUInterface == "" {
			wanted = nil
		}
		s, err := tofino.Connect(c.Switch.BFRT, c.tofinoOptions(), wanted)
		return tofinoConnection{s}, err
	}}
}

func (c Config) bmv2Options() p4.Options {
	o := p4.Options{
		Address: c.Switch.Thrift, Profile: c.Measure.Profile, Rate: c.Measure.Rate, SamplerSeed: c.Measure.SamplerSeed,
		CPUPort: c.Switch.CPUPort, MirrorSession: c.Switch.MirrorSession,
	}
	if c.Switch.CPUInterface != "" {
		o.Sampler = c.Measure.Sampler
	}
	return o
}

type bmv2Connection struct{ *p4.Switch }

func (c bmv2Connection) collect(sampled *report.Report) (*report.Report, error) {
	bank, err := c.Collect()
	if err != nil {
		return nil, err
	}
	r, err := bank.Report(sampled.Profile)
	if err != nil {
		return nil, err
	}
	r.Start, r.End, r.Taps[0].Agent, r.Taps[0].Input = sampled.Start, sampled.End, sampled.Taps[0].Agent, sampled.Taps[0].Input
	bank.Describe(r)
	return r, nil
}

func (c Config) tofinoOptions() tofino.Options {
	const headerBytes = 256 // as from bmv2; the exporters cut them shorter
	return tofino.Options{
		Profile: c.Measure.Profile, Rate: c.Measure.Rate, SamplerSeed: c.Measure.SamplerSeed,
		SamplePort: c.Switch.CPUPort, HeaderBytes: headerBytes, Session: c.Switch.MirrorSession,
	}
}

type tofinoConnection struct{ *tofino.Switch }

func (c tofinoConnection) collect(sampled *report.Report) (*report.Report, error) {
	return c.Collect(sampled.Taps[0].Agent, sampled.Taps[0].Input, sampled.Start)
}
