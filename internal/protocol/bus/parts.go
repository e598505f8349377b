package bus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/report"
)

// partSize is well below the megabyte that a NATS server takes by default.
const partSize = 256 << 10

// MaxParts is the most that a Parcel is sent in.
const MaxParts = report.MaxSize / partSize

const partHeader = "Sketchtap-Part"

// JetStream's error codes.
const (
	messageTooLarge = 10054 // a stream is made read-only by allowing it no message of any size
	tooManyRequests = 10167
)

// ErrReadOnly is the error for a store that takes no Reports for now.
var ErrReadOnly = errors.New("the collector's disk is nearly full")

// Label says what an encoded Report is, so that a collector can index it, and tell an agent's
// health, without reading it.
type Label struct {
	Agent, Input string
	Start        int64 // Unix nanoseconds
	Length       time.Duration
	ID           uint64
	Checksum     uint32 // of the whole; keeps the parts of two encodings of one Report apart
	Parts        int

	Frames, Packets, Dropped         uint64
	SummaryBytes, EvenBytes, Windows uint64
	Findings                         report.Findings
	Replay                           bool
	Gapless                          uint64 // 1 if an epoch without a Report had no traffic, as in a capture
	Clock                            Clock

	Rollup  Rollup  // zero in an agent's Report
	Edition Edition // zero but in a period's records, which have a Rollup too
}

// Edition is what a collector needs to know of stored records before it reads them.
type Edition struct {
	Flows, Packets uint64 // how many records it was made of, in each table
	Agents         uint64 // how many have records of their own; 0 in a large network
	Children       uint64 // a bit for each shorter period that it was made from
	Whole          uint64 // 1 if each of its spans is an epoch
	PartSize       uint64
}

// Rollup is the part of a Label that only a collector's merges have.
type Rollup struct {
	Through     uint64 // it has all of its period's Reports up to this sequence
	Reports     uint64 // how many those are
	Epochs      uint64
	First, Last uint64 // the start of its first epoch and the end of its last, in Unix nanoseconds
	Arrived     uint64 // when its last Report did

	Epoch   uint64 // the longest, in nanoseconds; 0 from an earlier release
	Covered uint64 // the time that has Reports, if their epochs differ in length
	Profile uint64 // the number of the last one that a tap had
	// Further is 1 on the merges of each hash and seed but the first. The first one's label speaks for their epochs.
	Further uint64

	// Only in the merge of all taps, which completes a set: how many have merges of their own,
	// how many Reports could not be read, and the packets when each counts once.
	Taps, Damaged       uint64
	Distinct, Low, High uint64

	// DigestOf is set alone, on the digest of the set with this ID.
	DigestOf uint64
}

// numbers are those that are left out of a header when they are zero.
func (l *Label) numbers() map[string]*uint64 {
	r, f, e := &l.Rollup, &l.Findings, &l.Edition
	return map[string]*uint64{
		"frames": &l.Frames, "packets": &l.Packets, "dropped": &l.Dropped,
		"summary": &l.SummaryBytes, "even": &l.EvenBytes, "windows": &l.Windows,
		"examined": &f.Examined, "surplus": &f.Surplus, "witnesses": &f.Witnesses, "merged": &f.Merged, "cut": &f.Cut,
		"fragments": &f.Fragments, "tunnels": &f.Tunnels, "unsure": &f.Unsure, "gapless": &l.Gapless,
		"made-up": &f.MadeUp, "suspected": &f.Suspected, "gaps": &f.Gaps, "unreadable": &f.Unreadable, "counters": &f.CounterSamples,
		"lengthened": &f.Lengthened, "undirected": &f.Undirected, "untemplated": &f.Untemplated, "unrated": &f.Unrated, "retimed": &f.Retimed,
		"ahead": &l.Clock.Ahead, "behind": &l.Clock.Behind, "steps": &l.Clock.Steps,
		"through": &r.Through, "reports": &r.Reports, "damaged": &r.Damaged, "epochs": &r.Epochs, "first": &r.First, "last": &r.Last,
		"arrived": &r.Arrived, "taps": &r.Taps, "distinct": &r.Distinct, "low": &r.Low, "high": &r.High, "digest-of": &r.DigestOf,
		"epoch": &r.Epoch, "covered": &r.Covered, "profile": &r.Profile, "further": &r.Further,
		"flow-records": &e.Flows, "packet-records": &e.Packets, "agents": &e.Agents, "children": &e.Children, "whole": &e.Whole, "part-size": &e.PartSize,
	}
}

// Parcel is an encoded Report with its label.
type Parcel struct {
	Label Label
	Data  []byte
}

// Pack encodes a Report, and labels it by its first tap.
func Pack(r *report.Report) (Parcel, error) {
	data, err := r.Marshal()
	totals := r.Totals()
	label := Label{
		Start: r.Start.UnixNano(), Length: r.End.Sub(r.Start), ID: r.ID,
		Frames: totals.Frames, Packets: totals.Packets(), Dropped: totals.Dropped,
		SummaryBytes: totals.SummaryBytes, EvenBytes: totals.EvenBytes, Windows: uint64(len(r.Windows)),
	}
	for i := range r.Taps {
		label.Findings.Add(r.Taps[i].Findings)
	}
	if len(r.Taps) > 0 {
		label.Agent, label.Input = r.Taps[0].Agent, r.Taps[0].Input
	}
	return Parcel{label, data}, err
}

// Send publishes the parcel in parts, and returns once the stream has stored them all.
func (p Parcel) Send(ctx context.Context, js jetstream.JetStream, subject string) error {
	if len(p.Data) > report.MaxSize {
		return fmt.Errorf("a Report of %d bytes is above the limit of %d", len(p.Data), report.MaxSize)
	}
	label, size := p.Label, int(cmp.Or(p.Label.Edition.PartSize, partSize))
	label.Checksum, label.Parts = crc32.ChecksumIEEE(p.Data), (len(p.Data)+size-1)/size
	for index, part := range slices.Collect(slices.Chunk(p.Data, size)) {
		message := &nats.Msg{Subject: subject, Data: part, Header: nats.Header{partHeader: {label.encode(index)}}}
		if err := publish(ctx, js, message); err != nil {
			return err
		}
	}
	return nil
}

// publish waits while the stream is swamped, because giving up would waste the parts that it has.
func publish(ctx context.Context, js jetstream.JetStream, message *nats.Msg) error {
	for {
		_, err := js.PublishMsg(ctx, message)
		switch refusal, _ := errors.AsType[*jetstream.APIError](err); {
		case refusal != nil && refusal.ErrorCode == messageTooLarge:
			return ErrReadOnly
		case refusal == nil || refusal.ErrorCode != tooManyRequests:
			return err
		}
		time.Sleep(100*time.Millisecond + rand.N(time.Second))
	}
}

func (l Label) encode(index int) string {
	number := func(value uint64) []string { return []string{strconv.FormatUint(value, 10)} }
	values := url.Values{
		"agent": {l.Agent}, "input": {l.Input}, "start": number(uint64(l.Start)), "length": number(uint64(l.Length)),
		"id": number(l.ID), "checksum": number(uint64(l.Checksum)), "parts": number(uint64(l.Parts)), "part": number(uint64(index)),
	}
	for name, value := range l.numbers() {
		if *value != 0 {
			values[name] = number(*value)
		}
	}
	if l.Replay {
		values["replay"] = number(1)
	}
	return values.Encode()
}

// ReadLabel returns the label of a message, and which part it is.
func ReadLabel(header nats.Header) (label Label, index int, err error) {
	values, err := url.ParseQuery(header.Get(partHeader))
	number := func(name string, bits int) uint64 {
		value, parseErr := strconv.ParseUint(values.Get(name), 10, bits)
		err = errors.Join(err, parseErr)
		return value
	}
	label = Label{
		Agent: values.Get("agent"), Input: values.Get("input"), Start: int64(number("start", 63)), Length: time.Duration(number("length", 63)),
		ID: number("id", 64), Checksum: uint32(number("checksum", 32)), Parts: int(number("parts", 16)),
	}
	index, label.Replay = int(number("part", 16)), values.Has("replay")
	for name, value := range label.numbers() {
		if values.Has(name) {
			*value = number(name, 64)
		}
	}
	if err != nil || index >= label.Parts || label.Parts > MaxParts || label.Length == 0 || label.Start+int64(label.Length) < 0 ||
		max(len(label.Agent), len(label.Input)) > report.MaxNameLength {
		return Label{}, 0, fmt.Errorf("a message has no valid %s header", partHeader)
	}
	return label, index, nil
}
