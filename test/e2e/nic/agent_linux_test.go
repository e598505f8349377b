package nic_test

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/agent"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

const metricsURL = "http://" + guestAddress + ":4781"

// guestAgent is an agent that runs in the guest.
type guestAgent struct {
	*rig.Process
	*guest
	pid   string
	burst int // the most frames that expectAll has under way
}

func (g *guest) agent(flags string) *guestAgent {
	g.lab.T.Helper()
	p := g.start(rig.Program + " agent --duration 5m --insecure --metrics " + guestAddress + ":4781 " + flags)
	a := &guestAgent{p, g, p.Await(`pid=(\d+)`)[1], 512}
	g.lab.T.Cleanup(func() {
		if g.lab.T.Failed() {
			g.start("kill -KILL " + a.pid).Status()
			g.lab.T.Log(p.Out.String())
		}
	})
	p.Await("msg=measuring")
	a.awaitHealth(200)
	return a
}

func (g *guest) dpdkAgent(flags string, nics ...nic) *guestAgent {
	g.lab.T.Helper()
	eal := "-l 0-2"
	for _, n := range nics {
		eal, flags = eal+" -a "+n.address(), flags+" --input dpdk:"+n.address()
	}
	return g.agent(fmt.Sprintf("%s --eal '%s'", flags, eal))
}

func (a *guestAgent) awaitHealth(want int) {
	rig.Eventually(a.lab.T, fmt.Sprint("the health ", want), func() bool {
		status, _ := a.lab.Get(metricsURL + "/healthz")
		return status == want
	})
}

// series returns the values of the metrics that match.
func (a *guestAgent) series(pattern string) (values []int, sum int) {
	_, page := a.lab.Get(metricsURL + "/metrics")
	return seriesIn(page, pattern)
}

func seriesIn(page, pattern string) (values []int, sum int) {
	for _, match := range regexp.MustCompile(`(?m)^sketchtap_agent_(?:`+pattern+`)\S* (\S+)$`).FindAllStringSubmatch(page, -1) {
		value := int(testbed.Must(strconv.ParseFloat(match[1], 64)))
		values, sum = append(values, value), sum+value
	}
	return values, sum
}

const lostFrames = `dropped_total\{cause="(?:nic|kernel|errors|driver|no_buffer)"`

// tally is what has become of the frames on one NIC.
type tally struct{ sent, measured, dropped int }

func (t tally) minus(before tally) tally {
	return tally{t.sent - before.sent, t.measured - before.measured, t.dropped - before.dropped}
}

// sent is how many frames QEMU has taken for the NIC. Those that it leaves waiting overflow the tap.
func (g *guest) sent(n nic) int {
	return testbed.Must(strconv.Atoi(strings.TrimSpace(g.lab.Run("cat /sys/class/net/" + n.name + "/statistics/tx_packets"))))
}

func (a *guestAgent) tally(nics ...nic) (now tally) {
	for _, n := range nics {
		now.sent += a.sent(n)
	}
	_, page := a.lab.Get(metricsURL + "/metrics")
	_, now.measured = seriesIn(page, "frames_total")
	_, now.dropped = seriesIn(page, lostFrames)
	return now
}

// settle waits until the counts since before stand still, and longer if they do not add up.
func (a *guestAgent) settle(before tally, nics ...nic) (last tally) {
	for still := 0; still < 20; time.Sleep(100 * time.Millisecond) {
		if now := a.tally(nics...).minus(before); now != last {
			last, still = now, 0
		} else if still++; now.sent > 0 && now.sent == now.measured+now.dropped {
			break
		}
	}
	return last
}

// deliver sends a few frames, and tells what became of them.
func (a *guestAgent) deliver(n nic, frames [][]byte) tally {
	before := a.tally(n)
	a.lab.Send(n.name, frames, 0)
	return a.settle(before, n)
}

// expectAll sends frames as fast as the agent counts them, and checks that it measures each.
func (a *guestAgent) expectAll(t *testing.T, what string, n nic, frames [][]byte) {
	t.Helper()
	before, sent := a.tally(n), 0
	for chunk := range slices.Chunk(frames, a.burst) {
		sent += a.lab.Send(n.name, chunk, 0)
		rig.Eventually(t, fmt.Sprint(sent, " ", what, " frames to be counted"), func() bool {
			got := a.tally(n).minus(before)
			return got.measured+got.dropped >= sent
		})
	}
	got := a.settle(before, n)
	if got != (tally{len(frames), len(frames), 0}) {
		t.Errorf("of %d %s frames: %+v", len(frames), what, got)
	}
}

// overload calls send while the agent is stopped.
func (a *guestAgent) overload(n nic, send func()) tally {
	before := a.tally(n)
	a.run("kill -STOP " + a.pid)
	send()
	a.run("kill -CONT " + a.pid)
	return a.settle(before, n)
}

func (a *guestAgent) stop() agent.Result {
	a.lab.T.Helper()
	a.run("kill " + a.pid)
	return rig.Decode[agent.Result](a.lab.T, regexp.MustCompile(`(?m)^\{.*`).FindString(a.finish(a.Process)))
}
