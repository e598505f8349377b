package collector

import (
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
)

const router = "198.51.100.254"

func TestExportsAreStoredAtTheEpochsEndWithNoQuery(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.listenForDevices()
		h.start()
		d := h.newDevice(router)
		h.pass(5 * time.Second)
		d.sendSFlow(video, 10)
		d.sendNetFlow(mail, 4*time.Second)
		h.pass(5 * time.Second)

		// The store is read first, since a scrape may flush too.
		for name, e := range map[string]*exports{"sFlow": &h.collector.sflow, "NetFlow": &h.collector.netflow} {
			taps, err := e.store.Taps(t.Context(), query.Everything)
			if err != nil || len(taps) != 1 || taps[0].Agent != router {
				t.Errorf("the store of %s has %+v, and %v", name, taps, err)
			}
		}
	})
}

func TestExportsOfAnOpenEpochOutlastAStopAndStayApart(t *testing.T) {
	simulate(t, func(_ *testing.T, h *harness) {
		h.listenForDevices()
		h.start()
		h.runAgent("edge", video)
		d := h.newDevice(router)
		h.pass(epoch + 5*time.Second)
		d.sendSFlow(video, 10)
		d.sendNetFlow(mail, 4*time.Second)
		h.newDevice("198.51.100.253").sendSFlow(mail, 10)

		h.restart(0)
		h.expectFrames("", 1000)
		h.expectFrames("source=sflow", 150)
		h.expectFrames("source=sflow&agent="+router, 100)
		h.expectFrames("source=netflow", 200)
	})
}

func TestALongFlowRecordIsSpreadOverItsEpochs(t *testing.T) {
	simulate(t, func(_ *testing.T, h *harness) {
		h.listenForDevices()
		h.start()
		h.pass(3 * epoch)
		h.newDevice(router).sendNetFlow(video, 3*epoch)
		h.pass(epoch)
		h.expectFrames("source=netflow", 3000)
		for start := time.Duration(0); start < 3*epoch; start += epoch {
			span := between(start, start+epoch)
			h.expectAbout(span, answer[query.Summary](h, "summary?source=netflow&"+span).Packets, 1000)
		}
	})
}

func TestRepeatedLostAndMalformedDatagramsAreCounted(t *testing.T) {
	simulate(t, func(_ *testing.T, h *harness) {
		h.listenForDevices()
		h.start()
		d := h.newDevice(router)
		h.pass(5 * time.Second)
		d.send(h.config.SFlowListen, d.sendSFlow(video, 10))
		d.datagrams += 3
		d.sendSFlow(video, 10)
		d.send(h.config.SFlowListen, []byte("not sFlow"))
		d.send(h.config.NetFlowListen, d.sendNetFlow(mail, time.Second))
		d.records += 2
		d.sendNetFlow(mail, time.Second)
		d.send(h.config.NetFlowListen, []byte("not NetFlow"))

		h.pass(epoch)
		h.expectMetrics(map[string]float64{
			"sflow_datagrams_total": 4, "sflow_repeated_datagrams_total": 1, "sflow_samples_total": 20,
			`sflow_lost_datagrams_total{cause="sequence_gap"}`: 3, `sflow_lost_datagrams_total{cause="malformed"}`: 1,
			"netflow_datagrams_total": 4, "netflow_repeated_datagrams_total": 1, "netflow_records_total": 2,
			`netflow_lost_records_total{cause="sequence_gap"}`: 2, `netflow_lost_datagrams_total{cause="malformed"}`: 1,
		})
	})
}
