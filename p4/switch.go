// Package p4 controls a bmv2 simple_switch whose program includes v1model/sketchtap.p4. It sets
// the switch up over Thrift, reads each epoch's registers, and unwraps its samples.
package p4

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/sampler"
)

var (
	// ErrUnreachable is wrapped where no simple_switch answers.
	ErrUnreachable = errors.New("the switch is unreachable")
	// ErrReset says that the switch has lost its settings.
	ErrReset = errors.New("the switch was reset")
	// ErrTakenOver says that another controller has set the switch up since.
	ErrTakenOver = errors.New("another controller has taken the switch over")
)

// Options configure a switch.
type Options struct {
	Address string // of its Thrift server
	Profile report.Profile

	Sampler       string // "sketchflow", "stride" or "random"; empty for no samples
	Rate          int
	SamplerSeed   uint64
	CPUPort       int // where samples leave
	MirrorSession int
}

// Check names the first option that is wrong.
func (o Options) Check() error {
	const lastPort, lastSession = 510, 1<<15 - 1
	switch {
	case o.Sampler == "":
		return o.Profile.Check()
	case o.CPUPort < 0 || o.CPUPort > lastPort:
		return fmt.Errorf("CPU port %d is not between 0 and %d", o.CPUPort, lastPort)
	case o.MirrorSession < 1 || o.MirrorSession > lastSession:
		return fmt.Errorf("mirror session %d is not between 1 and %d", o.MirrorSession, lastSession)
	}
	return cmp.Or(sampler.CheckName(o.Sampler), o.Profile.Check(), sampler.CheckRate(o.Rate))
}

// Switch is one connection, for one goroutine at a time. After any error, close it and connect again.
type Switch struct {
	options Options
	client  *client
	program *program
	owner   uint64
	bank    int // that is counting
}

// Connect sets the switch up, and starts it measuring with empty banks.
func Connect(options Options) (*Switch, error) {
	if err := options.Check(); err != nil {
		return nil, err
	}
	c, err := dial(options.Address)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnreachable, err)
	}
	s := &Switch{options: options, client: c, owner: (2 + rand.Uint64N(1<<47)) | running}
	if err := s.start(); err != nil {
		_ = c.socket.Close()
		return nil, err
	}
	return s, nil
}

func (s *Switch) start() error {
	description, err := s.client.programJSON()
	if err != nil {
		return fmt.Errorf("%w: what answers there is not bmv2's Thrift server: %w", ErrUnreachable, err)
	}
	if s.program, err = readProgram(description, s.options.Profile); err != nil {
		return err
	}
	if err = s.configure(); errors.Is(err, errRejected) {
		return fmt.Errorf("%w: %w", ErrProgram, err)
	}
	return err
}

func (s *Switch) name(within string) string { return s.program.prefix + within }

func (s *Switch) bankName(bank int, register string) string {
	return s.name(fmt.Sprintf("bank%d.%s", bank, register))
}

// Check fails if the switch is gone, or no longer has this controller's settings.
func (s *Switch) Check() error {
	switch owner, err := s.client.read(s.name(ownerRegister), 0); {
	case err != nil:
		return err
	case owner == 0:
		return ErrReset
	case owner != s.owner:
		return ErrTakenOver
	}
	return nil
}

// Collect ends an epoch: it turns the switch to its other bank, and empties and returns this one.
func (s *Switch) Collect() (*Bank, error) {
	if err := s.Check(); err != nil {
		return nil, err
	}
	full := s.bank
	s.bank ^= 1
	if err := s.client.fill(s.name("active_bank"), 0, 1, uint64(s.bank)); err != nil {
		return nil, err
	}
	if err := s.awaitRest(full); err != nil {
		return nil, err
	}
	bank := &Bank{}
	for register, cells := range bank.registers() {
		var err error
		if *cells, err = s.client.readAll(s.bankName(full, register)); err != nil {
			return nil, err
		}
	}
	if err := s.readDetails(bank, full); err != nil {
		return nil, err
	}
	return bank, s.clearBank(full)
}

// readDetails sets the switch's clock against ours by the quickest of a few round trips.
func (s *Switch) readDetails(bank *Bank, number int) (err error) {
	if s.program.size("bank0."+detailsRegister) == 0 {
		return nil
	}
	quickest := callTimeout
	for range 8 {
		sent := time.Now()
		elapsed, err := s.client.microseconds()
		if err != nil {
			return err
		}
		if trip := time.Since(sent); trip < quickest {
			quickest, bank.Origin = trip, sent.Add(trip/2).UnixMicro()-elapsed
		}
	}
	bank.Details, err = s.client.readAll(s.bankName(number, detailsRegister))
	return err
}

// awaitRest waits for a frame that chose the bank just before the turn.
func (s *Switch) awaitRest(bank int) error {
	for deadline := time.Now().Add(callTimeout); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		entered, err := s.client.read(s.name("entered"), uint32(bank))
		if err != nil {
			return err
		}
		if counters, err := s.client.readAll(s.bankName(bank, "counters")); err != nil || framesIn(counters) >= entered {
			return err
		}
	}
	return errors.New("a frame does not leave the switch's pipeline")
}

func (s *Switch) clearBank(bank int) error {
	for register := range new(Bank).registers() {
		if err := s.client.reset(s.bankName(bank, register)); err != nil {
			return err
		}
	}
	return s.client.fill(s.name("entered"), uint32(bank), 1, 0)
}

// Close stops the measuring, if the switch is still this controller's. Forwarding goes on.
func (s *Switch) Close() error {
	var err error
	if s.Check() == nil {
		err = s.client.fill(s.name(ownerRegister), 0, 1, 0)
	}
	return errors.Join(err, s.client.socket.Close())
}
