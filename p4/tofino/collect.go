package tofino

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/p4/tofino/internal/bfrt"
	"github.com/sketchtap/sketchtap/report"
)

// totalsPerBank is the classes, rounded up.
const totalsPerBank = 4

var sampleNames = []string{packetSample, flowSample, pairSample}

// allRegisters lists those of the three samples, each sample's score first.
func allRegisters() (names []string) {
	for _, field := range (&bank{details: &details{}}).fields() {
		names = append(names, strings.TrimSuffix(field.name, path.Ext(field.name)))
	}
	return slices.Compact(names)
}

// Collect ends the epoch that began at start: it turns the chip to its other bank, and empties and
// returns this one, as the Report of the named agent and input.
func (s *Switch) Collect(agent, input string, start time.Time) (*report.Report, error) {
	full := s.bank
	if err := s.useBank(1 - full); err != nil {
		return nil, err
	}
	d := &dump{Profile: s.setup.Profile, Start: start, Registers: map[string]register{}}
	if err := s.readCounters(d, full); err != nil {
		return nil, err
	}
	held := map[string][]uint64{}
	for _, sample := range sampleNames {
		var err error
		if held[sample], err = s.readSample(d, sample, full); err != nil {
			return nil, err
		}
	}
	if err := s.clearBank(full, held); err != nil {
		return nil, err
	}
	if err := s.Check(); err != nil { // that the whole epoch was hashed with our seed
		return nil, err
	}
	return d.report(agent, input)
}

// useBank needs no wait: a frame leaves the pipeline long before the next call arrives.
func (s *Switch) useBank(bank int) error {
	s.bank = bank
	return s.client.Write(s.table(bankTable).SetDefault(bankAction, bfrt.Values{"bank": uint64(bank)}))
}

func indexes(first, count int) []uint64 {
	all := make([]uint64, count)
	for i := range all {
		all[i] = uint64(first + i)
	}
	return all
}

func (s *Switch) cells(bank int) []uint64 {
	return indexes(bank*s.setup.Profile.Slots, s.setup.Profile.Slots)
}

func (s *Switch) readFresh(name string, at []uint64, visit func(bfrt.Row) error) error {
	if len(at) == 0 {
		return nil
	}
	if err := s.client.Write(s.table(name).Sync()); err != nil {
		return err
	}
	return s.client.Read(s.table(name), at, visit)
}

// takeCount reads a counter's field, which the driver has added up over the pipes.
func takeCount(row bfrt.Row, field string, into *uint64) error {
	if len(row.Values[field]) != 1 {
		return fmt.Errorf("entry %d has %d values of %s", row.Index, len(row.Values[field]), field)
	}
	*into = row.Values[field][0]
	return nil
}

func (s *Switch) readCounters(d *dump, bank int) error {
	var totals counter
	err := s.readFresh(totalsCounter, indexes(bank*totalsPerBank, classes), func(row bfrt.Row) error {
		if err := takeCount(row, counterPackets, &totals.Packets[row.Index%totalsPerBank]); err != nil {
			return err
		}
		return takeCount(row, counterBytes, &totals.Bytes[row.Index%totalsPerBank])
	})
	if d.Counters = map[string]counter{totalsCounter: totals}; err != nil || s.samples == nil {
		return err
	}
	var delivered uint64
	err = s.readFresh(deliveredCounter, []uint64{0}, func(row bfrt.Row) error { return takeCount(row, counterPackets, &delivered) })
	s.samples.expect(delivered)
	return err
}

// readSample returns the cells that have an item in any pipe. Of all but the score, it reads only those.
func (s *Switch) readSample(d *dump, sample string, bank int) (held []uint64, err error) {
	every := s.cells(bank)
	if err := s.readRegister(d, sample+scoreRegister, every, 0); err != nil {
		return nil, err
	}
	scores := d.Registers[sample+scoreRegister+".f1"]
	for slot := range scores.slots() {
		if slices.Max(scores.values[slot*scores.pipes:][:scores.pipes]) != 0 {
			held = append(held, every[slot])
		}
	}
	for _, name := range allRegisters() {
		if strings.HasPrefix(name, sample) && name != sample+scoreRegister {
			if err := s.readRegister(d, name, held, scores.pipes); err != nil {
				return nil, err
			}
		}
	}
	return held, nil
}

// readRegister takes the number of pipes from the first answer if it is given as 0.
func (s *Switch) readRegister(d *dump, name string, at []uint64, pipeCount int) error {
	slots, fields := s.setup.Profile.Slots, s.table(name).Data
	allocate := func() {
		for _, field := range fields {
			d.Registers[field.Name] = register{pipeCount, make([]uint32, slots*pipeCount)}
		}
	}
	allocate()
	return s.readFresh(name, at, func(row bfrt.Row) error {
		for _, field := range fields {
			values := row.Values[field.Name]
			if pipeCount == 0 {
				pipeCount = len(values)
				allocate()
			}
			if len(values) != pipeCount || pipeCount == 0 || pipeCount > pipes {
				return fmt.Errorf("entry %d has %d values of %s, which is not one for each pipe", row.Index, len(values), field.Name)
			}
			cell := d.Registers[field.Name].values[int(row.Index)%slots*pipeCount:]
			for pipe, value := range values {
				cell[pipe] = uint32(value)
			}
		}
		return nil
	})
}

// clearBank zeroes the counters, and some cells of each sample's score. The next item overwrites the rest.
func (s *Switch) clearBank(bank int, held map[string][]uint64) error {
	zero := func(name, key string, at []uint64, data bfrt.Values) error {
		t, updates := s.table(name), make([]bfrt.Update, len(at))
		for i, index := range at {
			updates[i] = t.Modify(bfrt.Entry{Exact: bfrt.Values{key: index}, Data: data})
		}
		return s.client.Write(updates...)
	}
	for _, sample := range sampleNames {
		if err := zero(sample+scoreRegister, registerIndex, held[sample], bfrt.Values{sample + scoreRegister + ".f1": 0}); err != nil {
			return err
		}
	}
	return zero(totalsCounter, counterIndex, indexes(bank*totalsPerBank, classes), bfrt.Values{counterPackets: 0, counterBytes: 0})
}
