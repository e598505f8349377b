package rig

import (
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"testing"

	"github.com/sketchtap/sketchtap/internal/agent"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// StartAgent starts an agent with these flags.
func StartAgent(t testing.TB, args ...string) *Process {
	t.Helper()
	return Start(t, append([]string{Program, "agent"}, args...)...)
}

// AgentResult waits for an agent to end, and returns what it printed.
func (p *Process) AgentResult() agent.Result {
	p.t.Helper()
	return Decode[agent.Result](p.t, p.Result())
}

// StopAfter stops an agent, which serves --metrics on loopback, once it has measured so many frames.
func (p *Process) StopAfter(frames int) *Process {
	p.t.Helper()
	url := p.Await(`url=(\S+/metrics)`)[1]
	counts := regexp.MustCompile(`\nsketchtap_agent_frames_total\S* (\S+)`)
	Eventually(p.t, fmt.Sprint(frames, " frames"), func() bool {
		_, page := Fetch(p.t, http.DefaultClient, url)
		measured := 0
		for _, match := range counts.FindAllStringSubmatch(page, -1) {
			measured += int(testbed.Must(strconv.ParseFloat(match[1], 64)))
		}
		return measured >= frames
	})
	return p.Stop()
}

// ReplayTaps runs an agent for each capture, all at once.
func ReplayTaps(t testing.TB, bus string, captures []string, flags ...string) (frames uint64) {
	t.Helper()
	var agents []*Process
	for i, capture := range captures {
		own := []string{"--name", fmt.Sprint("tap", i+1), "--input", "pcap:" + capture, "--collector", bus, "--sampler-seed", fmt.Sprint(i + 1)}
		agents = append(agents, StartAgent(t, append(own, flags...)...))
	}
	for _, p := range agents {
		frames += p.AgentResult().Frames
	}
	return frames
}
