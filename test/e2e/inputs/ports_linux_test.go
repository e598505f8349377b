package inputs_test

import (
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestFramesFromBeforeTheStartAreNoDrops(t *testing.T) {
	t.Parallel()
	_, frames := mixed(t, 20_000)
	l := rig.NewLab(t, 1)
	var silent net.Listener
	l.Inside(func() { silent = testbed.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")) })
	defer silent.Close()
	p := l.Start(rig.Program, "agent", "--input", "xdp:tap", "--collector", silent.Addr().String(), "--duration", "100ms")
	waiting := testbed.Must(silent.Accept()) // the port is open by now
	defer waiting.Close()
	l.Send("wire", frames, 0)
	if strings.Contains(p.Log.String(), "msg=measuring") {
		t.Skip("the agent gave up waiting before the frames were sent")
	}
	silent.Close()
	waiting.Close()
	if p.Status(); !strings.HasPrefix(p.Out.String(), `{"frames":0,"dropped":0,`) {
		t.Errorf("it says %s", p.Out.String())
	}
}

func TestADriverThatCannotCountDropsIsNamedInAnswers(t *testing.T) {
	t.Parallel()
	rig.NeedDPDK(t)
	_, frames := mixed(t, 1000)
	l := rig.NewLab(t, 1)
	c := l.Collector(t.TempDir())
	p := l.Agent(append(liveInput("dpdk", 1), "--name", "blind", "--collector", c.Bus)...)
	l.Send("wire", frames, time.Millisecond)
	if result := p.Stop().AgentResult(); !result.DropsUnknown || !strings.Contains(p.Log.String(), "its drops are unknown") {
		t.Errorf("%+v\n%s", result, p.Log.String())
	}
	if notes := l.Summary(c).Notes; !slices.ContainsFunc(notes, func(note string) bool { return strings.HasSuffix(note, `cannot tell at "blind"`) }) {
		t.Errorf("the notes are %q", notes)
	}
}

func TestDPDKsWarningsArePassedOn(t *testing.T) {
	t.Parallel()
	rig.NeedDPDK(t)
	p := rig.StartAgent(t, "--input", "dpdk:0", "--duration", "100ms", "--eal", rig.VirtualEAL("net_null0")+" --log-level lib.eal:info")
	p.Await(`(?s)msg="port set up".* driver=net_null .*DPDK says: EAL: `)
	quiet := rig.StartAgent(t, "--input", "dpdk:0", "--duration", "100ms", "--eal", rig.VirtualEAL("net_null0"))
	if quiet.Result(); strings.Contains(quiet.Log.String(), "DPDK says") {
		t.Errorf("with nothing wrong it says:\n%s", quiet.Log.String())
	}
}

func TestOneBusyQueueIsWarnedAbout(t *testing.T) {
	t.Parallel()
	_, frames := mixed(t, 20_000)
	l := rig.NewLab(t, 1)
	even := l.Agent("--input", "packet:tap", "--queues", "2")
	l.Send("wire", slices.Repeat(rig.ReadFrames(rig.Generate(t, rig.SmallFrames(1000, 1000), 64)[0]), 60), time.Millisecond)
	time.Sleep(500 * time.Millisecond)
	if strings.Contains(even.Log.String(), "one queue") {
		t.Errorf("of even traffic it says:\n%s", even.Log.String())
	}
	l.Send("wire", slices.Repeat([][]byte{frames[0][:60]}, 120_000), time.Millisecond)
	even.Await(`one queue takes nearly all frames.* share=(9\d|100)%`)
}

func TestXDPOnADriverWithoutChannelsOrNativeMode(t *testing.T) {
	t.Parallel()
	_, frames := mixed(t, 5000)
	l := rig.NewLab(t, 2)
	l.Run("ip link add hub numrxqueues 2 up type bridge mcast_snooping 0")
	l.Run("ip link set tap master hub")
	p := l.Agent("--input", "xdp:hub")
	p.Await(`(?s)hub has the slower, generic XDP, because its driver bridge has no native XDP.*mode=generic,copy queues=2`)
	for _, frame := range frames {
		copy(frame, []byte{0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF})
	}
	l.Send("wire", frames, time.Millisecond)
	if result := p.Stop().AgentResult(); result.Frames != 5000 {
		t.Errorf("%+v", result)
	}
}
