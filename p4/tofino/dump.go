package tofino

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"time"

	"github.com/sketchtap/sketchtap/report"
)

const (
	maxDumpBytes = 128 << 20
	maxMembers   = 1000 // of all of a dump's objects; bounds its maps
)

// dump is one bank of a switch's registers and counters.
type dump struct {
	Profile   report.Profile      `json:"profile"`
	Start     time.Time           `json:"start"`
	Registers map[string]register `json:"registers"`
	Counters  map[string]counter  `json:"counters"`
}

type counter struct {
	Packets counts `json:"packets"`
	Bytes   counts `json:"bytes"`
}

// counts has a number for each class.
type counts [classes]uint64

func (c *counts) UnmarshalJSON(text []byte) error {
	if given := bytes.Count(text, []byte(",")) + 1; given != classes {
		return fmt.Errorf("a counter needs %d numbers (IP, not IP, malformed), not %d", classes, given)
	}
	return json.Unmarshal(text, (*[classes]uint64)(c))
}

// The indexes of the totals within a bank.
const (
	ipClass = iota
	nonIPClass
	malformedClass
	classes
)

// register is one field of a register: a list of slots, each a list with a value for each pipe.
// It is kept flat, and read by hand so that its size is checked before it is allocated.
type register struct {
	pipes  int
	values []uint32
}

func (r *register) slots() int { return len(r.values) / max(r.pipes, 1) }

func (r *register) at(slot, pipe int) uint32 { return r.values[slot*r.pipes+pipe] }

var errRegisterShape = errors.New("a register is not a list of slots, each a list of one number for each pipe")

// UnmarshalJSON relies on text being valid JSON.
func (r *register) UnmarshalJSON(text []byte) error {
	const space = " \t\r\n"
	*r = register{}
	rest, isList := bytes.CutPrefix(text, []byte("["))
	if !isList {
		return errRegisterShape
	}
	for {
		if rest = bytes.TrimLeft(rest, ","+space); bytes.HasPrefix(rest, []byte("]")) {
			return nil
		}
		var slot []byte
		slot, rest, _ = bytes.Cut(rest, []byte("]"))
		if slot, isList = bytes.CutPrefix(slot, []byte("[")); !isList {
			return errRegisterShape
		}
		count := bytes.Count(slot, []byte(",")) + 1
		switch {
		case count > pipes:
			return fmt.Errorf("a slot has %d values, and a chip at most %d pipes", count, pipes)
		case r.pipes != 0 && count != r.pipes:
			return fmt.Errorf("slot %d of a register has %d values, and those before it %d", r.slots(), count, r.pipes)
		case r.slots() == maxSlots:
			return fmt.Errorf("a register has more than %d slots", maxSlots)
		}
		r.pipes = count
		for number := range bytes.SplitSeq(slot, []byte(",")) {
			number = bytes.Trim(number, space)
			value, err := strconv.ParseUint(string(number), 10, 32)
			if err != nil {
				return fmt.Errorf("slot %d of a register has %.24q, which is no unsigned 32-bit number", r.slots(), number)
			}
			r.values = append(r.values, uint32(value))
		}
	}
}

// parseDump checks all but the registers' names and contents.
func parseDump(source io.Reader) (*dump, error) {
	text, err := io.ReadAll(io.LimitReader(source, maxDumpBytes+1))
	switch {
	case err != nil:
		return nil, err
	case len(text) > maxDumpBytes:
		return nil, fmt.Errorf("the dump is above the limit of %d MiB", maxDumpBytes>>20)
	case bytes.Count(text, []byte(":")) > maxMembers:
		return nil, fmt.Errorf("not a register dump: it has more than %d members", maxMembers)
	}
	var d dump
	decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(text, []byte("\uFEFF"))))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&d); errors.Is(err, io.EOF) {
		return nil, errors.New("the dump is empty")
	} else if err != nil {
		return nil, fmt.Errorf("not a register dump: %w", err)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return nil, errors.New("there is text behind the dump; a file holds one epoch")
	}
	if d.Profile == (report.Profile{}) {
		return nil, errors.New("the dump has no profile; copy it from the output of `sketchtap tofino tables`")
	}
	if err := checkProfile(d.Profile); err != nil {
		return nil, fmt.Errorf("the dump's profile: %w", err)
	}
	if d.Start.Unix() <= 0 || d.Start.Add(d.Profile.Epoch).After(time.Unix(0, math.MaxInt64)) {
		return nil, errors.New("the dump has no start between the years 1970 and 2262")
	}
	if start := d.Profile.EpochStart(d.Start); !start.Equal(d.Start) {
		return nil, fmt.Errorf("the dump starts %v into an epoch; give the epoch's own start", d.Start.Sub(start))
	}
	return &d, nil
}
