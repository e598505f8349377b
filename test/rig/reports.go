package rig

import (
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// StoredReports reads the bus as docs/formats.md describes it, and merges each agent's epochs.
func StoredReports(t testing.TB, address string, options ...nats.Option) map[string]*report.Report {
	t.Helper()
	conn := testbed.Must(nats.Connect(address, options...))
	defer conn.Close()
	stream := testbed.Must(testbed.Must(jetstream.New(conn)).Stream(t.Context(), bus.ReportStream))
	reports, parts := map[string]*report.Report{}, map[bus.Label][]byte{}
	seen := map[bus.Label]bool{}
	for sequence := range stream.CachedInfo().State.LastSeq {
		message := testbed.Must(stream.GetMsg(t.Context(), sequence+1))
		label, part, err := bus.ReadLabel(message.Header)
		testbed.Check(err)
		if label.Clock = (bus.Clock{}); part == 0 { // also where a Report is sent again
			parts[label] = nil
		}
		if parts[label] = append(parts[label], message.Data...); part < label.Parts-1 || seen[label] {
			continue
		}
		seen[label] = true
		if r := testbed.Must(report.Unmarshal(parts[label])); reports[label.Agent] == nil {
			reports[label.Agent] = r
		} else {
			testbed.Check(reports[label.Agent].Append(r))
		}
	}
	return reports
}
