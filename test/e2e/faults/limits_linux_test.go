package faults_test

import (
	"encoding/binary"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/sketchtap/sketchtap/internal/base/wire"
	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/service/httpserve"
	"github.com/sketchtap/sketchtap/internal/store"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// capped makes a program fail if it takes more memory than so many megabytes.
func capped(t *testing.T, megabytes int, args ...string) *rig.Process {
	if testbed.Need(t, "prlimit"); rig.Racing() {
		t.Skip("the race detector multiplies memory")
	}
	return rig.Start(t, append([]string{"prlimit", fmt.Sprint("--data=", megabytes<<20)}, args...)...)
}

// seal packs a body, and claims any length for it.
func seal(body []byte, length int) []byte { return envelope(length, packer.EncodeAll(body, nil)) }

// manyTaps is the body of a Report that Marshal would not write.
func manyTaps(profile report.Profile, taps int, tallied uint16) []byte {
	r := report.New(profile)
	r.Taps = make([]report.Tap, 1)
	for port := range tallied {
		r.Taps[0].Tally.Flows = append(r.Taps[0].Tally.Flows, report.Tallied{Key: packet.Key{SrcPort: port}})
	}
	body := wire.Writer{Data: bodyOf(r)}
	tap := wire.Read(body.Data).Bytes(tapField)
	for i := range taps {
		named := wire.Writer{Data: slices.Clone(tap)}
		named.Bytes(agentField, fmt.Appendf(nil, "%07d", i))
		body.Bytes(tapField, named.Data)
	}
	return body.Data
}

func TestTheCollectorsLimitsHoldUnderAMemoryCap(t *testing.T) {
	testbed.Long(t)
	t.Parallel()
	c, profile := rig.AwaitCollector(capped(t, 2048, rig.CollectorCommand(t.TempDir(), "--max-agents", "2")...)), report.DefaultProfile()
	join := func(agent string) error {
		client := bus.NewClient(bus.Endpoint{Address: c.Bus}, bus.Hello{Agent: agent, Profile: profile})
		defer client.Close()
		return client.Ready(t.Context())
	}
	for _, agent := range []string{"a", "b", "a"} {
		testbed.Check(join(agent))
	}
	if err := join("c"); !strings.Contains(fmt.Sprint(err), "--max-agents of 2") {
		t.Errorf("a third agent gets %v", err)
	}

	conn := testbed.Must(nats.Connect(c.Bus))
	defer conn.Close()
	js, later := testbed.Must(jetstream.New(conn)), time.Now().Add(time.Hour) // nothing is rolled up meanwhile
	zeros, tallies, taps := make([]byte, report.MaxSize+1), manyTaps(profile, 330, report.MaxTallied), manyTaps(profile, 1e6, 0)
	for i, bomb := range []struct {
		data  []byte
		cause string
	}{
		{seal(zeros, len(zeros)), "unpacks to 268435457 bytes, above the limit"},
		{seal(zeros, report.MaxSize), "size exceed"},
		{seal(tallies, len(tallies)), "tallies are above the limit"},
		{seal(taps, len(taps)), "more than 65535"},
	} {
		for copy := range uint64(4) {
			parcel := emptyParcel(profile, fmt.Sprint(copy), later.Add(time.Duration(i)*profile.Epoch))
			parcel.Data = bomb.data
			testbed.Check(parcel.Send(t.Context(), js, bus.ReportSubject("a")))
		}
		if notes := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL).Notes; !slices.Contains(notes, fmt.Sprint(4*(i+1), " damaged Reports are left out")) {
			t.Errorf("after bomb %d the notes are %q", i, notes)
		}
		c.Await(bomb.cause)
	}
	oversize := emptyParcel(profile, "a", later)
	if oversize.Data = zeros; !strings.Contains(fmt.Sprint(oversize.Send(t.Context(), js, bus.ReportSubject("a"))), "above the limit") {
		t.Error("a Report that is too large was sent")
	}

	const oversizeParts = 300
	for part := range oversizeParts { // and by someone who does not keep to the size of a part
		label := fmt.Sprintf("agent=a&start=%d&length=1&id=0&checksum=0&parts=%d&part=%d", later.UnixNano(), oversizeParts, part)
		testbed.Must(js.PublishMsg(t.Context(), &nats.Msg{Subject: bus.ReportSubject("a"), Header: nats.Header{"Sketchtap-Part": {label}}, Data: zeros[:1e6]}))
	}
	rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL)
	c.Await("it is above the limit of 268435456 bytes")

	var sending errgroup.Group
	sending.SetLimit(16)
	parcel := emptyParcel(profile, "a", later)
	for id := range uint64(store.MaxReads) {
		parcel := parcel
		parcel.Label.ID, parcel.Label.Start = id+1, parcel.Label.Start+int64(time.Hour)
		sending.Go(func() error { return parcel.Send(t.Context(), js, bus.ReportSubject("a")) })
	}
	testbed.Check(sending.Wait())
	for parameters, cause := range map[string]string{
		"summary": "above the limit of 20000", "top?top=100001": "from 0 to 100000", "timeline?points=2001": "from 1 to 2000", "top?source=lss": "over 4096 Reports",
	} {
		if status, body := rig.Fetch(t, http.DefaultClient, c.URL+"/api/v1/"+parameters); status != http.StatusBadRequest || !strings.Contains(body, cause) {
			t.Errorf("%s gives %d %s", parameters, status, body)
		}
	}

	refused := false
	for i := 0; i < 20*httpserve.Burst && !refused; i++ {
		status, body := rig.Fetch(t, http.DefaultClient, c.URL+"/api/v1/top?top=x")
		refused = status == http.StatusTooManyRequests && strings.Contains(body, "200 a second")
	}
	if status, _ := rig.Fetch(t, http.DefaultClient, c.URL+"/healthz"); !refused || status != http.StatusOK {
		t.Errorf("a flood of requests was refused: %v; health is then %d", refused, status)
	}
}

func TestACapturesLimitsHoldUnderAMemoryCap(t *testing.T) {
	t.Parallel()
	words := func(values ...uint32) (b []byte) {
		return testbed.Must(binary.Append(nil, binary.LittleEndian, values))
	}
	pcap, section := words(0xA1B2C3D4, 0x00040002, 0, 0, 1<<31, 1), words(0x0A0D0D0A, 28, 0x1A2B3C4D, 1, 0, 0, 28)
	tags := slices.Concat(make([]byte, 12), slices.Repeat([]byte{0x81, 0, 0, 1}, 200_000))
	ipInIP := []byte{0x45, 0, 0, 0, 0, 0, 0, 0, 64, 4, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2}
	tunnels := slices.Concat(make([]byte, 12), []byte{8, 0}, slices.Repeat(ipInIP, 40_000))
	for name, c := range map[string]struct {
		file []byte
		want string
	}{
		"record":  {slices.Concat(pcap, words(0, 0, 1<<31, 1<<31)), "limit"},
		"block":   {slices.Concat(section, words(6, 1<<31, 0, 0, 0)), "to 16777216"},
		"window":  {[]byte{0x28, 0xB5, 0x2F, 0xFD, 0, 21 << 3, 9, 0, 0, 0}, "window"},
		"nesting": {slices.Concat(pcap, words(0, 0, uint32(len(tags)), uint32(len(tags))), tags), `"malformed":1`},
		"tunnels": {slices.Concat(pcap, words(0, 0, uint32(len(tunnels)), uint32(len(tunnels))), tunnels), `"proto":4`},
	} {
		path := filepath.Join(t.TempDir(), "capture")
		testbed.Check(os.WriteFile(path, c.file, 0o600))
		p := capped(t, 1024, rig.Program, "analyze", "--decap", "--format", "json", path)
		if status := p.Status(); (status == 0) != (name == "nesting" || name == "tunnels") || !strings.Contains(p.Out.String()+p.Log.String(), c.want) {
			t.Errorf("%s: status %d, and %s%s", name, status, p.Out.String(), p.Log.String())
		}
	}
}
