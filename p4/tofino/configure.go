package tofino

import (
	"errors"
	"fmt"
	"slices"

	"github.com/sketchtap/sketchtap/p4"
	"github.com/sketchtap/sketchtap/p4/tofino/internal/bfrt"
)

// The names that BF Runtime gives.
const (
	mirrorTable    = "$mirror.cfg"
	priorityField  = "$MATCH_PRIORITY"
	registerIndex  = "$REGISTER_INDEX"
	counterIndex   = "$COUNTER_INDEX"
	counterPackets = "$COUNTER_SPEC_PKTS"
	counterBytes   = "$COUNTER_SPEC_BYTES"
)

// configure starts the measuring from nothing. Forwarding goes on. The entry table lets frames into
// the sampler, so it is emptied first and filled last.
func (s *Switch) configure() error {
	steps := []func() error{func() error { return s.client.Write(s.table(entryTable).Clear()) }}
	for _, table := range s.setup.Tables {
		if table.Name != entryTable {
			steps = append(steps, func() error { return s.load(table) })
		}
	}
	// The chip never stops counting, so each bank is cleared while the other is in use.
	steps = append(steps, func() error { return s.clearWhileIdle(0) }, func() error { return s.clearWhileIdle(1) })
	if s.samples != nil {
		steps = append(steps, s.loadMirrors, s.warmUp, s.startSampling)
	}
	for _, step := range steps {
		if err := step(); errors.Is(err, bfrt.ErrRejected) {
			return fmt.Errorf("%w: %w", p4.ErrProgram, err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func widen(fields Fields) bfrt.Values {
	values := bfrt.Values{}
	for name, value := range fields {
		values[name] = uint64(value)
	}
	return values
}

func (s *Switch) load(table Table) error {
	t := s.table(table.Name)
	if err := s.client.Write(t.Clear()); err != nil {
		return err
	}
	updates := make([]bfrt.Update, len(table.Entries))
	for i, from := range table.Entries {
		e := bfrt.Entry{Exact: widen(from.Exact), Action: from.Action, Data: widen(from.Data)}
		for name, span := range from.Range {
			e.Range, e.Exact[priorityField] = map[string][2]uint64{name: {uint64(span[0]), uint64(span[1])}}, 1
		}
		updates[i] = t.Insert(e)
	}
	return s.client.Write(updates...)
}

func (s *Switch) clearWhileIdle(bank int) error {
	if err := s.useBank(1 - bank); err != nil {
		return err
	}
	every := s.cells(bank)
	return s.clearBank(bank, map[string][]uint64{packetSample: every, flowSample: every, pairSample: every})
}

func (s *Switch) loadMirrors() error {
	t, _ := s.fixed.Table(mirrorTable)
	for _, mirror := range s.setup.Mirrors {
		// The driver adds no session that is there, and deletes none that is not.
		key := bfrt.Values{"$sid": uint64(mirror.Session)}
		if err := s.client.Write(t.Delete(key)); err != nil && !errors.Is(err, bfrt.ErrRejected) {
			return err
		}
		if err := s.client.Write(t.Insert(bfrt.Entry{
			Exact: key, Action: "$normal", Text: map[string]string{"$direction": "INGRESS"},
			Data: bfrt.Values{"$session_enable": 1, "$ucast_egress_port": uint64(mirror.Port), "$ucast_egress_port_valid": 1, "$max_pkt_len": uint64(mirror.MaxBytes)},
		})); err != nil {
			return err
		}
	}
	return nil
}

func (s *Switch) warmUp() error {
	words := s.setup.Registers[0]
	t, updates := s.table(words.Name), make([]bfrt.Update, len(words.Values))
	for i, word := range words.Values {
		updates[i] = t.Modify(bfrt.Entry{Exact: bfrt.Values{registerIndex: uint64(i)}, Data: bfrt.Values{words.Name + ".f1": uint64(word)}})
	}
	return s.client.Write(updates...)
}

func (s *Switch) startSampling() error {
	zero := bfrt.Entry{Exact: bfrt.Values{counterIndex: 0}, Data: bfrt.Values{counterPackets: 0}}
	if err := s.client.Write(s.table(deliveredCounter).Modify(zero)); err != nil {
		return err
	}
	s.samples.restart()
	return s.load(s.setup.Tables[slices.IndexFunc(s.setup.Tables, func(t Table) bool { return t.Name == entryTable })])
}
