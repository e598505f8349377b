package report

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/base/wire"
	"github.com/sketchtap/sketchtap/packet"
)

// Limits on what a Report describes.
const (
	MaxTaps       = 65535
	MaxNameLength = 255 // bytes in the name of an agent or an input
)

const tallyWidth = len(values{})

const maxOrigins, maxTalliedInAll = 1 << 22, 1 << 22

var errManyTallied = fmt.Errorf("a Report's tallies are above the limit of %d flows", maxTalliedInAll)

// The field numbers of docs/formats.md. They are never reused.
const (
	profileField = 1 + iota
	startField
	endField
	idField
	tapField
	packetsField
	flowsField
	pairsField
	originsField
	countMinField
	kmvField
	kmvPacketsField
	windowField
	packetSightingsField
	flowSightingsField
	digestField
)

const (
	hashField = 1 + iota
	seedField
	keyField
	slotsField
	epochField
)

const (
	agentField = 1 + iota
	inputField
	framesField
	bytesField
	nonIPField
	malformedField
	ipBytesField
	droppedField
	samplerField
	rateField
	floorField
	unitField
	tallyField
	summaryBytesField
	evenBytesField
	drawnField
	findingsField
	mtuField
	firstField
	lastField
	foreignField
	interfacesField
	sinceField
	untilField
	evictedWeightField
	evictedUnitField
	evictedField
	accountsField
)

var (
	packetCodec = sampleCodec[Packet]{
		width: 4,
		split: func(p *Packet) (packet.Key, values) { return p.Key, values{2: uint64(p.Length), 3: uint64(p.Copies)} },
		join: func(key *packet.Key, v *values, p *Packet) {
			p.Key, p.Length, p.Copies = *key, uint32(v[2]), max(1, uint16(v[3]))
		},
	}
	flowCodec = sampleCodec[Flow]{
		width: 5,
		split: func(f *Flow) (packet.Key, values) {
			return f.Key, values{2: f.Packets, 3: f.Bytes, 4: f.Sightings - f.Packets}
		},
		join: func(key *packet.Key, v *values, f *Flow) {
			f.Key, f.Packets, f.Bytes, f.Sightings = *key, v[2], v[3], v[2]+v[4]
		},
	}
	pairCodec = sampleCodec[Pair]{
		width: 2,
		split: func(p *Pair) (packet.Key, values) { return packet.Key{Src: p.Src, Dst: p.Dst}, values{} },
		join:  func(key *packet.Key, _ *values, p *Pair) { p.Src, p.Dst = key.Src, key.Dst },
	}
)

// Marshal encodes the Report. It fails only for one above [MaxSize], or with over four million
// tallied flows.
func (r *Report) Marshal() ([]byte, error) {
	w := wire.Writer{Data: borrowBody(0)}
	defer func() { returnBody(w.Data) }()
	w.Message(profileField, func(w *wire.Writer) {
		w.Bytes(hashField, []byte(r.Profile.Hash))
		w.Uint(seedField, r.Profile.Seed)
		w.Uint(keyField, uint64(r.Profile.Key))
		w.Uint(slotsField, uint64(r.Profile.Slots))
		w.Uint(epochField, uint64(r.Profile.Epoch))
	})
	if !r.End.IsZero() {
		w.Uint(startField, uint64(r.Start.UnixNano()))
		w.Uint(endField, uint64(r.End.UnixNano()))
	}
	w.Uint(idField, r.ID)
	tallied, taps := 0, r.tapsToWrite()
	for i := range r.Taps {
		if tallied += len(r.Taps[i].Tally.Flows); tallied > maxTalliedInAll {
			return nil, errManyTallied
		}
		w.Message(tapField, taps[i].write)
	}
	w.Message(packetsField, packetCodec.writer(r.Packets))
	w.Message(flowsField, flowCodec.writer(r.Flows))
	w.Message(pairsField, pairCodec.writer(r.Pairs))
	packetSightingCodec(r.startMicros()).write(&w, packetSightingsField, r.Taps, r.Packets, r.packetSightings)
	flowSightingCodec.write(&w, flowSightingsField, r.Taps, r.Flows, r.flowSightings)
	if r.Digest != nil {
		w.Message(digestField, r.Digest.Trimmed(MaxRecords).write)
	}
	var origins wire.Column
	for _, origin := range r.Origins {
		origins.Append(uint64(origin.Start))
		origins.Append(origin.ID)
	}
	w.Bytes(originsField, origins)
	if err := r.writeTo(&w); err != nil {
		return nil, err
	}
	return seal(w.Data)
}

// Unmarshal decodes a Report. It ignores the sections that a later release may add.
func Unmarshal(data []byte) (*Report, error) {
	body, err := unseal(data)
	if err != nil {
		return nil, err
	}
	defer returnBody(body)
	m := wire.Read(body)
	p := m.Message(profileField)
	profile := Profile{
		Hash: readName(p, hashField), Seed: p.Uint(seedField), Key: packet.KeyKind(p.UintUpTo(keyField, 255)),
		Slots: int(p.Uint(slotsField)), Epoch: time.Duration(p.Uint(epochField)),
	}
	if m.Fail(profile.Check()); m.Err() != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, m.Err())
	}
	r := newRecycled(profile)
	r.read(m)
	if m.Err() != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, m.Err())
	}
	return r, nil
}

func (r *Report) read(m wire.Message) {
	if start, end := int64(m.Uint(startField)), int64(m.Uint(endField)); start < end {
		r.Start, r.End = time.Unix(0, start).UTC(), time.Unix(0, end).UTC()
	} else if start != 0 || end != 0 {
		m.Fail(errors.New("it does not end after it starts"))
	}
	r.ID = m.Uint(idField)
	tallied, evicted, accounted := 0, 0, 0
	for encoded := range m.Messages(tapField) {
		tap := readTap(encoded)
		accounted += tap.Accounts.rows()
		if accounted > maxAccountedInAll {
			m.Fail(fmt.Errorf("its accounts have more than %d hosts and flows", maxAccountedInAll))
		}
		evicted += len(tap.Tally.Evicted)
		if evicted > maxEvictedInAll {
			m.Fail(fmt.Errorf("its tallies have more than %d evicted rows", maxEvictedInAll))
		}
		if tallied += len(tap.Tally.Flows); tallied > maxTalliedInAll {
			m.Fail(errManyTallied)
		}
		if n := len(r.Taps); n == MaxTaps || n > 0 && compareTaps(r.Taps[n-1], tap) >= 0 {
			m.Fail(fmt.Errorf("its taps are out of order, or more than %d", MaxTaps))
		}
		r.Taps = append(r.Taps, tap)
	}
	for origins := wire.Column(m.Bytes(originsField)); len(origins) > 0 && m.Err() == nil; {
		if r.Origins = append(r.Origins, Origin{Start: int64(m.Take(&origins)), ID: m.Take(&origins)}); len(r.Origins) > maxOrigins {
			m.Fail(fmt.Errorf("it has more than %d origins", maxOrigins))
		}
	}
	if m.Bytes(digestField) != nil {
		r.Digest = readDigest(m.Message(digestField))
	}
	r.Sketches = readSketches(m)
	packetCodec.read(m.Message(packetsField), r.Packets)
	flowCodec.read(m.Message(flowsField), r.Flows)
	pairCodec.read(m.Message(pairsField), r.Pairs)
	packetSightingCodec(r.startMicros()).read(m.Message(packetSightingsField), r.Taps, r.Packets, &r.packetSightings)
	flowSightingCodec.read(m.Message(flowSightingsField), r.Taps, r.Flows, &r.flowSightings)
}

func readName(m wire.Message, field wire.Number) string {
	name := m.Bytes(field)
	if len(name) > MaxNameLength {
		m.Fail(fmt.Errorf("a name of %d bytes is above the limit of %d", len(name), MaxNameLength))
		return ""
	}
	return string(name)
}

func (t *Tap) write(w *wire.Writer) {
	w.Bytes(agentField, []byte(t.Agent))
	w.Bytes(inputField, []byte(t.Input))
	w.Uint(framesField, t.Frames)
	w.Uint(bytesField, t.Bytes)
	w.Uint(nonIPField, t.NonIP)
	w.Uint(malformedField, t.Malformed)
	w.Uint(ipBytesField, t.IPBytes)
	w.Uint(droppedField, t.Dropped)
	w.Uint(summaryBytesField, t.SummaryBytes)
	w.Uint(evenBytesField, t.EvenBytes)
	w.Bytes(samplerField, []byte(t.Tally.Sampler))
	w.Uint(rateField, uint64(t.Tally.Rate))
	w.Uint(floorField, t.Tally.Floor)
	w.Bool(drawnField, t.Tally.Drawn)
	w.Uint(mtuField, uint64(t.MTU))
	w.Uint(firstField, uint64(t.First))
	w.Uint(lastField, uint64(t.Last))
	w.Uint(sinceField, uint64(t.Since))
	w.Uint(untilField, uint64(t.Until))
	var foreign wire.Column
	for _, kind := range t.Foreign {
		if kind.Frames > 0 {
			foreign.Append(uint64(kind.EtherType))
			foreign.Append(kind.Frames)
		}
	}
	w.Bytes(foreignField, foreign)
	w.Bytes(interfacesField, writeInterfaces(t.Interfaces))
	w.Message(findingsField, func(w *wire.Writer) {
		for i, count := range t.Findings.Counts() {
			w.Uint(wire.Number(1+i), *count)
		}
	})

	// The counts are multiples of the rate, unless it changed; dividing keeps them short.
	var unit uint64
	for _, f := range t.Tally.Flows {
		unit = gcd(gcd(gcd(unit, f.Packets), f.Bytes), f.Missed)
	}
	unit = max(unit, 1)
	flows := newTable(tallyWidth, len(t.Tally.Flows))
	for _, f := range t.Tally.Flows {
		flows.add(f.Key, values{f.Packets / unit, f.Bytes / unit, f.Missed / unit, uint64(f.Shortest), uint64(f.Longest - f.Shortest), f.Repeats, f.Others, f.OtherBytes})
	}
	w.Uint(unitField, unit)
	w.Message(tallyField, flows.write)
	t.Tally.writeEvicted(w)
	if t.Accounts != nil {
		w.Message(accountsField, t.Accounts.write)
	}
}

func readTap(m wire.Message) Tap {
	t := Tap{Agent: readName(m, agentField), Input: readName(m, inputField)}
	t.Frames, t.Bytes, t.Dropped = m.Uint(framesField), m.Uint(bytesField), m.Uint(droppedField)
	t.SummaryBytes, t.EvenBytes = m.Uint(summaryBytesField), m.Uint(evenBytesField)
	t.NonIP = m.UintUpTo(nonIPField, t.Frames)
	t.Malformed = m.UintUpTo(malformedField, t.Frames-t.NonIP)
	t.IPBytes = m.UintUpTo(ipBytesField, t.Bytes)
	t.MTU, t.First, t.Last, t.Tally.Drawn = uint32(m.Uint(mtuField)), int64(m.Uint(firstField)), int64(m.Uint(lastField)), m.Uint(drawnField) != 0
	for i, count := range t.Findings.Counts() {
		*count = m.Message(findingsField).Uint(wire.Number(1 + i))
	}

	for foreign := wire.Column(m.Bytes(foreignField)); len(foreign) > 0 && m.Err() == nil; {
		t.Foreign.Add(uint16(m.Take(&foreign)), m.Take(&foreign))
	}
	t.Interfaces, t.Since, t.Until = readInterfaces(m), int64(m.Uint(sinceField)), int64(m.Uint(untilField))

	tally, unit := &t.Tally, m.Uint(unitField)
	tally.Sampler, tally.Rate, tally.Floor = readName(m, samplerField), int(m.UintUpTo(rateField, math.MaxUint32)), m.Uint(floorField)
	tally.Flows = slices.Grow(tally.Flows, rowsIn(m, tallyField, MaxTallied))
	readTable(m.Message(tallyField), tallyWidth, MaxTallied, func(key *packet.Key, v *values) {
		if n := len(tally.Flows); n > 0 && tally.Flows[n-1].Key.Compare(*key) >= 0 {
			m.Fail(errors.New("a tally's flows are out of order"))
		}
		tally.Flows = append(tally.Flows, Tallied{
			Key: *key, Packets: v[0] * unit, Bytes: v[1] * unit, Missed: v[2] * unit,
			Shortest: uint32(v[3]), Longest: uint32(v[3] + v[4]), Repeats: v[5], Others: v[6], OtherBytes: v[7],
		})
	})
	tally.readEvicted(m)
	if m.Bytes(accountsField) != nil {
		t.Accounts = readAccounts(m.Message(accountsField))
	}
	return t
}

func gcd(a, b uint64) uint64 {
	for a != 0 {
		a, b = b%a, a
	}
	return b
}
