package faults_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestCollectorsWithOneActionTakeTurns(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits for a dead collector's turn to expire")
	}
	t.Parallel()
	c := startCluster(t)
	newAction := func() string {
		path := filepath.Join(t.TempDir(), "action")
		testbed.Check(os.WriteFile(path, []byte("#!/bin/sh\ncat >>\"$0.calls\"\n"), 0o700))
		return path
	}
	expect := func(action, want string) {
		t.Helper()
		rig.Eventually(t, want, func() bool {
			calls, _ := os.ReadFile(action + ".calls") // the first call makes it
			return strings.Join(regexp.MustCompile(`"state":"\w+"`).FindAllString(string(calls), -1), " ") == want
		})
	}
	start := func(action string) rig.Collector {
		return rig.AwaitCollector(c.Start(rig.Program, "collector", "--nats", c.urls, "--nats-token-file", rig.FileWith(t, c.collectorToken), "--http", "127.0.0.1:0", "--on-event", action))
	}
	shared, own := newAction(), newAction()
	first := start(shared)
	start(shared)
	start(own)

	now := time.Now().UTC()
	finding := detect.Finding{Revision: 1, Noticed: now, Event: detect.Event{
		ID: "00000000000000aa", State: detect.Ongoing, Victim: "192.0.2.80", Direction: detect.Inbound, Start: now, Last: now, FoundBy: []string{"edge"},
	}}
	agent := c.connect("agent", c.agentToken)
	testbed.Must(agent.Request("sketchtap.event."+finding.ID, finding.Marshal(), rig.Patience))
	expect(shared, `"state":"start"`)
	expect(own, `"state":"start"`)
	time.Sleep(time.Second) // for a second call that must not come
	if c.Metric(first, `event_actions_in_force{action="program"}`) != 1 {
		t.Fatal("the first collector does not have the turn")
	}

	first.Kill()
	finding.Revision++
	finding.State = detect.Ended
	finding.End = now
	testbed.Must(agent.Request("sketchtap.event."+finding.ID, finding.Marshal(), rig.Patience))
	expect(own, `"state":"start" "state":"end"`)
	expect(shared, `"state":"start" "state":"end"`)
}
