package query

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/report"
)

// TapState is what one input of one agent has reported in a scope. Its counts are exact.
type TapState struct {
	Agent string `json:"agent"`
	Input string `json:"input"`
	// Kind is "live", "replay", "sflow" or "netflow".
	Kind string `json:"kind"`
	// LastSeen is when its last Report arrived, and LastEpoch when that Report's epoch ended.
	LastSeen  time.Time `json:"last_seen,omitzero"`
	LastEpoch time.Time `json:"last_epoch,omitzero"`

	Frames  uint64 `json:"frames"`
	Dropped uint64 `json:"dropped"`
	Epochs  int    `json:"epochs"`
	Missing int    `json:"missing_epochs"`
	// The size of its Count-Min and KMV summaries, and how much less that is than its even share.
	// A busy tap sends more than that, so that the others can send far less.
	SummaryBytes uint64 `json:"summary_bytes"`
	BytesSaved   int64  `json:"bytes_saved"`
	// Silent is for a live tap whose Reports have stopped.
	Silent bool `json:"silent"`
	// ClockSkew is the least by which its clock is ahead of a collector's; Skewed, by a tenth of an epoch either way.
	ClockSkew  float64 `json:"clock_skew_seconds"`
	Skewed     bool    `json:"skewed"`
	ClockSteps uint64  `json:"clock_steps"`
	// Findings are what its sample shows of how it sees packets. See [FindingsOf].
	Findings []string `json:"findings"`

	// Profile numbers the last one that it had, in the order in which a collector admitted them. The seed is never shown.
	Profile      int     `json:"profile,omitempty"`
	Hash         string  `json:"hash,omitempty"`
	Slots        int     `json:"slots,omitempty"`
	EpochSeconds float64 `json:"epoch_seconds,omitempty"`
	profile      report.Profile
}

// FindingsOf names what is worth knowing about a tap that has counted so many frames and IP packets.
func FindingsOf(f report.Findings, frames, packets uint64) []string {
	const leastShare = 0.001
	names := append([]string{}, estimate.DeviceFindings(f, frames)...)
	if f.Examined == 0 && packets > 0 { // a switch or an older agent
		return append([]string{"unknown"}, names...)
	}
	if f.Mirrors() {
		names = append(names, "sees_twice")
	}
	for _, found := range []struct {
		name   string
		frames uint64
	}{{"offloads", f.Merged}, {"short_capture", f.Cut}, {"fragments", f.Fragments}, {"tunnels", f.Tunnels}} {
		if float64(found.frames) > leastShare*float64(f.Examined) {
			names = append(names, found.name)
		}
	}
	if f.Unsure > 0 {
		names = append(names, dropsUnknown)
	}
	return names
}

const dropsUnknown = "drops_unknown"

// The kinds of tap.
const (
	Live   = "live"
	Replay = "replay"
)

// Agents is the answer of the query agents.
type Agents struct {
	estimate.Meta
	Agents     []TapState `json:"agents"`
	BytesSaved int64      `json:"bytes_saved"` // by all together
}

func agents(ctx context.Context, b Backends, r Request) (Agents, error) {
	answer := Agents{Meta: estimate.Meta{Source: estimate.FromExact, Notes: []string{}}, Agents: []TapState{}}
	if estimate.DeviceSourceNames[r.Source] == "" {
		taps, err := b.Agents.Taps(ctx, r.Scope)
		keeper, keepsProfiles := b.Agents.(ProfileKeeper)
		if err == nil && keepsProfiles {
			err = keeper.DescribeProfiles(ctx, r.Scope, taps)
		}
		if err != nil {
			return answer, err
		}
		answer.Notes = append(answer.Notes, profileNotes(taps)...)
		var sent uint64
		for _, tap := range taps {
			answer.Agents, answer.BytesSaved, sent = append(answer.Agents, tap), answer.BytesSaved+tap.BytesSaved, sent+tap.SummaryBytes
		}
		if sent > 0 {
			answer.Notes = append(answer.Notes, fmt.Sprintf("Count-Min and KMV summaries took %s bytes, against %s in even shares",
				render.Grouped(float64(sent)), render.Grouped(float64(int64(sent)+answer.BytesSaved))))
		}
	}
	for _, store := range b.ofDevices() {
		if r.Source != "" && r.Source != store.devices {
			continue
		}
		devices, err := store.Taps(ctx, r.Scope)
		if err != nil {
			return answer, err
		}
		for _, tap := range devices {
			if tap.Kind = store.devices; tap.Kind == estimate.FromNetFlow && slices.Contains(b.Behind, tap.Agent) {
				tap.Findings = append(tap.Findings, "waiting")
			}
			answer.Agents = append(answer.Agents, tap)
		}
	}
	return answer, nil
}

// tapNotes says whose traffic an answer lacks.
func tapNotes(taps []TapState, scope Scope) (notes []string) {
	mostEpochs := 0
	for _, tap := range taps {
		mostEpochs = max(mostEpochs, tap.Epochs)
	}
	switch {
	case mostEpochs == 0 && scope.Agent != "":
		return []string{fmt.Sprintf("agent %q has no Report in this range", scope.Agent)}
	case mostEpochs == 0:
		return []string{"there is no Report in this range"}
	}
	var missing, dropping, unsure, skewed, stepped []string
	for _, tap := range taps {
		if tap.Missing > 0 {
			missing = append(missing, fmt.Sprintf("%q (%d of %d epochs)", tap.Agent, tap.Missing, tap.Missing+tap.Epochs))
		}
		if tap.Dropped > 0 {
			dropping = append(dropping, fmt.Sprintf("%q (%d)", tap.Agent, tap.Dropped))
		}
		if slices.Contains(tap.Findings, dropsUnknown) {
			unsure = append(unsure, fmt.Sprintf("%q", tap.Agent))
		}
		if tap.Skewed {
			skewed = append(skewed, fmt.Sprintf("%q (%+.1f s)", tap.Agent, tap.ClockSkew))
		}
		if tap.ClockSteps > 0 {
			stepped = append(stepped, fmt.Sprintf("%q", tap.Agent))
		}
	}
	return slices.Concat(listNote("Reports are missing from ", missing), listNote("frames were dropped unmeasured at ", dropping),
		listNote("counts are too low if frames were dropped, which the driver cannot tell at ", unsure),
		listNote("epochs are shifted by a wrong clock at ", skewed), listNote("the clock jumped at ", stepped), epochNotes(taps, scope))
}

func listNote(lead string, items []string) []string {
	if len(items) == 0 {
		return nil
	}
	return []string{lead + estimate.ListNames(items)}
}
