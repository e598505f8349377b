package estimate

import (
	"fmt"
	"math"
	"time"

	"github.com/sketchtap/sketchtap/report"
)

// DeviceSourceNames are for people.
var DeviceSourceNames = map[string]string{FromSFlow: "plain sFlow", FromNetFlow: "NetFlow"}

// deviceFinding is something wrong with a device's exports. Its note has a place for the devices.
type deviceFinding struct {
	name, unit, note string
	count            func(f *report.Findings, frames uint64) uint64
}

// noticeable leaves out a loss that is far below what sampling can show.
func noticeable(packets, frames uint64) uint64 {
	if packets < frames/200 {
		return 0
	}
	return packets
}

var deviceFindings = []deviceFinding{
	{"counters_only", "counter samples", "counters but no flow samples come from %s; turn sampling on there", func(f *report.Findings, frames uint64) uint64 {
		return f.CounterSamples * (1 - min(frames, 1))
	}},
	{"unreadable", "datagrams or records", "something that cannot be read comes from %s; see the collector's log and metrics", func(f *report.Findings, _ uint64) uint64 { return f.Unreadable }},
	{"lost_samples", "packets", "samples were lost in the device or on the way, and are made up for, at %s", func(f *report.Findings, frames uint64) uint64 {
		return noticeable(f.MadeUp, frames)
	}},
	{"may_lose_samples", "packets", "counts may be too low, because the sample pool or the drops tell of more packets than the samples do, at %s", func(f *report.Findings, frames uint64) uint64 {
		return noticeable(f.Suspected, frames)
	}},
	{"lost_records", "records or datagrams", "counts are too low, because exports were lost on the way from %s", func(f *report.Findings, _ uint64) uint64 { return f.Gaps }},
	{"short_lengths", "samples", "the frame length is below the IP length, which is taken instead, at %s", func(f *report.Findings, _ uint64) uint64 { return f.Lengthened }},
	{"both_directions", "samples", "packets may count twice, because egress samples do not say where they came in, at %s; sample at ingress only", func(f *report.Findings, _ uint64) uint64 {
		return f.Undirected
	}},
	{"no_template", "sets", "counts are too low, because records got no template from %s", func(f *report.Findings, _ uint64) uint64 { return f.Untemplated }},
	{"no_rate", "records", "no sampling rate is announced, so every packet is taken to be counted, at %s; if not, give --netflow-rate", func(f *report.Findings, _ uint64) uint64 {
		return f.Unrated
	}},
	{"wrong_clock", "records", "times are taken from the records' arrival, because the clock is wrong at %s", func(f *report.Findings, _ uint64) uint64 { return f.Retimed }},
}

// DeviceFindings names what is wrong with the exports of a device that has counted so many frames.
func DeviceFindings(f report.Findings, frames uint64) (names []string) {
	for _, finding := range deviceFindings {
		if finding.count(&f, frames) > 0 {
			names = append(names, finding.name)
		}
	}
	return names
}

// DeviceNotes say what is wrong with devices' exports.
func DeviceNotes(taps []report.Tap) (notes []string) {
	for _, finding := range deviceFindings {
		var named []string
		for i := range taps {
			if count := finding.count(&taps[i].Findings, taps[i].Frames); count > 0 {
				named = append(named, fmt.Sprintf("%q (%d %s)", taps[i].Agent, count, finding.unit))
			}
		}
		if named != nil {
			notes = append(notes, fmt.Sprintf(finding.note, ListNames(named)))
		}
	}
	return notes
}

// InterfaceRates are exact, by a device's own counters.
type InterfaceRates struct {
	Agent string `json:"agent"`
	Index uint32 `json:"index"`
	Speed uint64 `json:"speed"` // bits per second
	// Seconds is the time between the counter samples that they come from.
	Seconds float64   `json:"seconds"`
	In      Direction `json:"in"`
	Out     Direction `json:"out"`
}

// Direction has null for what the device does not count.
type Direction struct {
	Bits     *float64 `json:"bits_per_second"`
	Packets  *float64 `json:"packets_per_second"`
	Discards *float64 `json:"discards"`
	Errors   *float64 `json:"errors"`
}

// Interfaces is the answer of the query interfaces.
type Interfaces struct {
	Meta
	Interfaces []InterfaceRates `json:"interfaces"`
}

// InterfacesOf gives the rates of each interface that has had two counter samples.
func InterfacesOf(taps []report.Tap, from, to time.Time) Interfaces {
	answer := Interfaces{Meta: Meta{From: from, To: to, Source: FromExact, Notes: []string{}}, Interfaces: []InterfaceRates{}}
	for _, tap := range taps {
		for _, i := range tap.Interfaces {
			seconds := float64(max(i.Millis, 1)) / 1e3
			direction := func(c report.Carried) (d Direction) {
				for bit, to := range []**float64{&d.Bits, &d.Packets, &d.Discards, &d.Errors} {
					if c.Lacks>>bit&1 == 0 {
						*to = new(math.Round(float64(*c.Counts()[bit])*[]float64{8 / seconds, 1 / seconds, 1, 1}[bit]*100) / 100)
					}
				}
				return d
			}
			answer.Interfaces = append(answer.Interfaces, InterfaceRates{tap.Agent, i.Index, i.Speed, seconds, direction(i.In), direction(i.Out)})
		}
	}
	if len(answer.Interfaces) == 0 {
		answer.Notes = append(answer.Notes, "no device has sent two sFlow counter samples of an interface in this range")
	}
	return answer
}
