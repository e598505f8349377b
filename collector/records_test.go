package collector

import (
	"encoding/csv"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/testbed"
)

type exportedRow struct {
	start, dst     string
	packets, bytes interval.Estimate
}

// exported reads the records as CSV, and checks what holds for any list.
func (h *harness) exported(parameters string) (rows []exportedRow) {
	h.t.Helper()
	status, body := h.get("/api/v1/records?format=csv&" + parameters)
	if status != http.StatusOK {
		h.t.Fatalf("records?%s has status %d: %s", parameters, status, body)
	}
	estimateOf := func(cells []string) interval.Estimate {
		number := func(i int) float64 { return testbed.Must(strconv.ParseFloat(cells[i], 64)) }
		e := interval.Estimate{Value: number(0), Low: number(1), High: number(2)}
		if e.Low > e.Value || e.High < e.Value {
			h.t.Fatalf("records?%s has %+v", parameters, e)
		}
		return e
	}
	for _, cells := range testbed.Must(csv.NewReader(strings.NewReader(body)).ReadAll())[1:] {
		rows = append(rows, exportedRow{start: cells[0], dst: cells[3], packets: estimateOf(cells[7:]), bytes: estimateOf(cells[10:])})
	}
	if !slices.IsSortedFunc(rows, func(a, b exportedRow) int { return strings.Compare(a.start, b.start) }) {
		h.t.Errorf("records?%s are not in order of time", parameters)
	}
	return rows
}

func TestACountedFlowHasAnExactRecordInEachEpoch(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.start()
		h.runAgent("edge", video, mail)
		h.runAgent("core", mail)
		h.pass(90 * time.Second)

		got := answer[query.Records](h, "records?dst="+mail.dst)
		if len(got.Records) != 9 || got.Truncated || got.Unseen == nil || got.Seconds != 90 || !got.Deduplicated {
			t.Fatalf("got %+v", got)
		}
		for i, row := range got.Records {
			isOnTime := row.Start.Equal(began.Add(time.Duration(i)*epoch)) && row.Seconds == epoch.Seconds()
			if !isOnTime || row.Key() != mail.key() || row.Packets != interval.Exactly(500) || row.Bytes != interval.Exactly(500*frameBytes) {
				t.Errorf("record %d is %+v", i, row)
			}
		}

		latest := answer[query.Records](h, "records?top=3&newest-first=true")
		if len(latest.Records) != 3 || !latest.Truncated || !latest.Records[1].Start.Equal(began.Add(80*time.Second)) ||
			!latest.Records[2].Start.Equal(began.Add(70*time.Second)) || !strings.Contains(strings.Join(latest.Notes, ""), "newest 3 records") {
			t.Errorf("the latest are %+v", latest)
		}
		all := answer[query.Records](h, "records?top=18")
		if len(all.Records) != 18 || all.Truncated {
			t.Errorf("a limit that all fit in gives %+v", all)
		}
		none := answer[query.Records](h, "records?"+between(time.Hour, 2*time.Hour))
		if !none.NoData || none.Records == nil || len(none.Records) > 0 {
			t.Errorf("a range without Reports gives %+v", none)
		}
		for _, wrong := range []string{"records?source=lss", "records?format=csv&filter=as+64500", "records?format=xml", "top?format=parquet"} {
			status, body := h.get("/api/v1/" + wrong)
			if status != http.StatusBadRequest || !strings.HasPrefix(body, `{"error":`) {
				t.Errorf("%s gives %d %s", wrong, status, body)
			}
		}
	})
}

func TestDevicesHaveRecordsToo(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.listenForDevices()
		h.start()
		d := h.newDevice(router)
		h.pass(3*epoch + 5*time.Second)
		d.sendSFlow(video, 10)
		d.sendNetFlow(mail, 4*time.Second)
		d.sendNetFlow(video, 3*epoch)
		h.pass(epoch)

		sampled := h.exported("source=sflow")
		if len(sampled) != 1 || sampled[0].packets.Value != 100 || sampled[0].packets.Low >= 100 || sampled[0].packets.High <= 100 {
			t.Errorf("sFlow gives %+v", sampled)
		}
		short := h.exported("source=netflow&dst=" + mail.dst)
		if len(short) != 1 || short[0].packets != interval.Exactly(200) {
			t.Errorf("a short flow of unsampled NetFlow gives %+v", short)
		}
		long, packets := h.exported("source=netflow&dst="+video.dst), 0.0
		for _, row := range long {
			packets += row.packets.Value
		}
		if len(long) != 4 || packets != 3000 {
			t.Errorf("a long one gives %+v", long)
		}
	})
}

func TestAListSaysThatNothingIsUnseenOnlyWhereTheHostIsAccounted(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.measuring.Profile.Slots = 256
		h.start()
		h.runNetwork(network{seed: 1, taps: 1})
		h.pass(epoch)
		h.agents[0].running = false
		h.measuring.Accounting = &dataplane.Accounting{List: testbed.Must(query.ParseAccounts("10.1.0.0/16"))}
		h.runNetwork(network{seed: 1, taps: 1})
		h.pass(epoch + time.Second)

		host := "records?dst=" + customer(20).String() + "&"
		accounted := answer[query.Records](h, host+between(epoch, 2*epoch))
		isRough := func(row sum.Row) bool { return row.Packets.Low != row.Packets.High || row.Bytes.Low != row.Bytes.High }
		if len(accounted.Records) < 10 || slices.ContainsFunc(accounted.Records, isRough) || *accounted.Unseen != 0 {
			t.Errorf("the accounted epoch has %+v", accounted)
		}
		if *answer[query.Records](h, host+between(0, 2*epoch)).Unseen == 0 {
			t.Error("nothing is unseen, though the first epoch was only sampled")
		}
	})
}
