package rig

import (
	"fmt"
	"testing"

	"github.com/sketchtap/sketchtap/internal/agent"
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
