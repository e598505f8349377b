package query

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/record"
)

// triesRules reports whether a request for events has any part of a rule.
func (r Request) triesRules() bool {
	t := r.Trial
	return t.IsSet() || t.MaxPPS != 0 || t.MaxBPS != 0 || t.Hold != 0 || len(t.Ignore) > 0
}

// tryRules gives the events that the request's rules would have raised. It reads records, and touches nothing else.
func tryRules(ctx context.Context, b Backends, r Request) (Events, error) {
	answer := Events{Events: []detect.Event{}, Tried: true}
	rules, err := b.compileTrial(r)
	if err != nil {
		return answer, &ParameterError{"rule", err.Error()}
	}
	m, err := b.measureOverTime(ctx, r)
	if err != nil {
		return answer, err
	}
	// The packet sample is what a collector judges, and it knows the flags that name an attack.
	want := record.Want{Kind: record.Packets}
	want.Within, want.Ends = rules.Within()
	set, err := m.Records(want)
	if err != nil {
		return answer, err
	}
	if len(set.Spans) == 0 {
		answer.NoData = true
		answer.Notes = append(slices.Clip(set.Notes), "there is no data in this range, so the rules were not tried")
		return answer, nil
	}
	err = rules.CheckKey(set.Key)
	if err != nil {
		return answer, &ParameterError{"rule", err.Error()}
	}
	name := detect.Network
	if estimate.DeviceSourceNames[m.named] != "" {
		name = m.named
	}
	trial, err := rules.Try(ctx, set, name)
	answer.Events = append(answer.Events, trial.Events...)
	answer.Notes = slices.Concat(set.Notes, m.Notes, trialNotes(rules, set, trial))
	return answer, err
}

func (b Backends) compileTrial(r Request) (*detect.Rules, error) {
	config := r.Trial
	if len(config.Ignore) == 0 {
		for _, prefix := range b.Exempt {
			config.Ignore = append(config.Ignore, prefix.String())
		}
	}
	rules, err := config.Compile(b.Directory)
	switch {
	case err != nil:
		return nil, err
	case rules == nil:
		return nil, errors.New("--ignore and --event-hold go with a rule to try: --protect with a threshold, or --rule")
	case rules.OnlyForCollectors() != "":
		return nil, fmt.Errorf("the rule %s has only max-peers, which cannot be tried on history; analyze tries it on a capture", rules.OnlyForCollectors())
	}
	return rules, nil
}

func trialNotes(rules *detect.Rules, set *record.Set, trial detect.Trial) []string {
	longest := 0.0
	for i := range set.Spans {
		longest = max(longest, set.Spans[i].Seconds())
	}
	all := record.Join(set.Spans)
	notes := []string{fmt.Sprintf("the rules were tried on %v of history, which has averages over up to %v; a live detector also finds shorter bursts",
		wholeSeconds(all.Seconds()), wholeSeconds(longest))}
	if set.Thinned {
		notes = append(notes, "some of it is thinned; a shorter range may have finer records")
	}
	if rules.CountPeers() {
		notes = append(notes, "max-peers was not tried, since records do not count peers")
	}
	if trial.Overflowed {
		notes = append(notes, "there were too many events to keep them all; raise the thresholds")
	}
	return notes
}
