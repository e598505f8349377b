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

func TestNoInputCountsWhatCameWhileTheAgentWaitedForItsCollector(t *testing.T) {
	t.Parallel()
	_, frames := mixed(t, 2000)
	for _, kind := range []string{"packet", "xdp", "dpdk"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			if kind == "dpdk" {
				rig.NeedDPDK(t)
			}
			l := rig.NewLab(t, 2)
			var silent net.Listener
			l.Inside(func() { silent = testbed.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")) })
			defer silent.Close()
			p := l.Start(slices.Concat([]string{rig.Program, "agent", "--collector", silent.Addr().String()}, liveInput(kind, 2))...)
			waiting := testbed.Must(silent.Accept()) // the port is open by now
			defer waiting.Close()
			send, done := l.Sender("wire")
			defer done() // closing it takes long enough for AF_PACKET to hand over its last block
			for _, frame := range frames {
				send(frame)
			}
			if strings.Contains(p.Log.String(), "msg=measuring") {
				t.Skip("the agent gave up waiting before the frames were sent")
			}
			silent.Close()
			waiting.Close()
			p.Await("msg=measuring")

			l.Collector(t.TempDir(), "--listen", silent.Addr().String()) // else the agent would linger with its last Report
			sent := l.Send("wire", frames[:500], time.Millisecond)
			result := p.Stop().AgentResult()
			if int(result.Frames) != sent || result.Dropped != 0 {
				t.Errorf("%d frames came after the start, and it says %+v", sent, result)
			}
		})
	}
}
