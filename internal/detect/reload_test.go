package detect_test

import (
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
)

func TestAnEventOutlivesNewRulesOnlyIfItsRuleDoes(t *testing.T) {
	t.Parallel()
	const (
		same  = "{protect: 10.1.0.0/16, max-pps: 2k}"
		other = "{protect: 10.2.0.0/16, max-pps: 2k}"
	)
	for name, c := range map[string]struct {
		rules             []string
		ends, interrupted bool
	}{
		"unchanged":            {rules: []string{same}},
		"moved":                {rules: []string{other, same}},
		"lower threshold":      {rules: []string{"{protect: 10.1.0.0/16, max-pps: 1k}"}},
		"one more prefix":      {rules: []string{other, "{protect: [10.0.0.0/24, 10.1.0.0/16], max-pps: 2k}"}},
		"threshold too high":   {rules: []string{"{protect: 10.1.0.0/16, max-pps: 50k}"}, ends: true},
		"victim left out":      {rules: []string{"{protect: 10.1.1.0/24, max-pps: 2k}"}, ends: true, interrupted: true},
		"another in its place": {rules: []string{other}, ends: true, interrupted: true},
		"none":                 {ends: true, interrupted: true},
	} {
		s := newStream(detect.Config{MaxPPS: 2000, Hold: time.Second})
		s.send(2*time.Second, 6000, 5, nil)
		s.SetRules(compile(detect.Config{Rules: c.rules, Hold: time.Second}))
		s.send(4*time.Second, 6000, 5, nil)
		if !c.ends {
			if len(s.changes) != 1 {
				t.Errorf("%s: the attack goes on, yet there is %+v", name, s.changes)
			}
			s.send(4*time.Second, 100, 5, nil)
		}
		if len(s.changes) != 2 || s.changes[1].ID != s.changes[0].ID || s.changes[1].Interrupted != c.interrupted {
			t.Errorf("%s: want one start and its end, got %+v", name, s.changes)
		}
	}
}

// A window of 0.75 s that began again at each reload would never fill.
func TestFrequentReloadsDoNotHideAnAttack(t *testing.T) {
	t.Parallel()
	lists := [][]string{
		{"{protect: 10.2.0.0/16, max-pps: 1k}", "{protect: 10.1.0.0/16, max-pps: 20k}"},
		{"{protect: 10.1.0.0/16, max-pps: 20k}"},
	}
	s := newStream(detect.Config{MaxPPS: 20_000})
	for i := range 8 {
		s.send(200*time.Millisecond, 30_000, 5, nil)
		s.SetRules(compile(detect.Config{Rules: lists[i%2]}))
	}
	if len(s.changes) != 1 || s.changes[0].Start.Sub(midnight) > 100*time.Millisecond {
		t.Errorf("want one event from the beginning, got %+v", s.changes)
	}
}
