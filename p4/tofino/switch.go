package tofino

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/sketchtap/sketchtap/p4"
	"github.com/sketchtap/sketchtap/p4/tofino/internal/bfrt"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// clientID lasts for the process, so that a driver which has not yet missed our last connection
// makes us wait, instead of naming us as the other controller.
var clientID = 1000 + rand.Uint32N(1<<30)

// Switch is one connection, for one goroutine at a time. After any error, close it and connect again.
// Errors wrap those of package p4.
type Switch struct {
	setup         *Setup
	samples       *Samples
	client        *bfrt.Client
	program       string
	schema, fixed *bfrt.Schema
	bank          int // that is counting
}

// Check names the first option that is wrong.
func (o Options) Check() error {
	_, err := NewSetup(o)
	return err
}

// Connect binds to the BF Runtime server at address, sets the chip up, and starts it measuring
// with empty banks. With nil for samples, the chip takes none.
func Connect(address string, options Options, samples *Samples) (*Switch, error) {
	setup, err := NewSetup(options)
	if err != nil {
		return nil, err
	}
	client, err := bfrt.Dial(address, clientID)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", p4.ErrUnreachable, err)
	}
	s := &Switch{setup: setup, samples: samples, client: client}
	if err := s.start(); err != nil {
		return nil, errors.Join(err, client.Close())
	}
	return s, nil
}

func (s *Switch) start() error {
	if err := s.findProgram(); err != nil {
		return err
	}
	if err := s.checkProgram(); err != nil {
		return err
	}
	if err := s.client.Bind(s.program); errors.Is(err, bfrt.ErrOwned) {
		return fmt.Errorf("%w: %w", p4.ErrTakenOver, err)
	} else if err != nil {
		return err
	}
	return s.configure()
}

// findProgram looks among the chip's programs, of which each pipe may have its own.
func (s *Switch) findProgram() error {
	programs, fixed, err := s.client.Programs()
	if err != nil {
		return err
	}
	if len(programs) == 0 {
		return fmt.Errorf("%w: the chip has no program yet", p4.ErrUnreachable)
	}
	var names []string
	for _, program := range programs {
		names = append(names, program.Name)
		schema, err := bfrt.ParseSchema(program.Schema)
		if err != nil {
			return fmt.Errorf("%w: %q: %w", p4.ErrProgram, program.Name, err)
		}
		if _, err := schema.Table(deliveredCounter); err == nil {
			s.program, s.schema = program.Name, schema
			s.fixed, err = bfrt.ParseSchema(fixed)
			return err
		}
	}
	return fmt.Errorf("%w: %q has not exactly one instance of this release's p4/tofino", p4.ErrProgram, names)
}

// checkProgram changes nothing on a chip that cannot measure with the profile.
func (s *Switch) checkProgram() error {
	names := append(allRegisters(), totalsCounter, bankTable)
	for _, table := range s.setup.Tables {
		names = append(names, table.Name)
	}
	_, err := s.fixed.Table(mirrorTable)
	for _, name := range append(names, s.setup.Registers[0].Name) {
		_, missing := s.schema.Table(name)
		err = cmp.Or(err, missing)
	}
	if err != nil {
		return fmt.Errorf("%w: %q: %w", p4.ErrProgram, s.program, err)
	}
	key, profile := "unknown", s.setup.Profile
	for _, action := range s.table(bankTable).Actions {
		if name, found := strings.CutPrefix(action.Name, keyActionPrefix); found {
			key = name
		}
	}
	switch slots := s.table(flowSample+scoreRegister).Size / 2; {
	case slots != profile.Slots:
		return fmt.Errorf("%w: %q was compiled for --slots %d, not %d (see SKETCHTAP_SLOT_BITS)", report.ErrProfile, s.program, slots, profile.Slots)
	case key != profile.Key.String():
		return fmt.Errorf("%w: %q was compiled for --key %s, not %v (see SKETCHTAP_KEY)", report.ErrProfile, s.program, key, profile.Key)
	}
	return nil
}

// table is for the names that checkProgram has found.
func (s *Switch) table(name string) *bfrt.Table {
	table, _ := s.schema.Table(name)
	return table
}

// Check fails if the switch is gone, or no longer has this controller's settings.
func (s *Switch) Check() error {
	// A client that does not bind, such as bfshell, can still write.
	want := packet.Substitutions(s.setup.Profile.Seed)[0][0]
	same := false
	err := s.client.Read(s.table(hashesControl+"flow.substitute0"), []uint64{0}, func(row bfrt.Row) error {
		same = len(row.Values["value"]) == 1 && row.Values["value"][0] == uint64(want)
		return nil
	})
	switch {
	case errors.Is(err, bfrt.ErrRejected):
		return p4.ErrReset
	case err == nil && !same:
		return fmt.Errorf("%w: its hashes have another seed", p4.ErrTakenOver)
	}
	return err
}

// Close stops the samples, if the switch is still this controller's. Forwarding goes on.
func (s *Switch) Close() error {
	var err error
	if s.Check() == nil {
		err = s.client.Write(s.table(entryTable).Clear())
	}
	return errors.Join(err, s.client.Close())
}
