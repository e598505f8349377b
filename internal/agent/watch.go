package agent

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/sketchtap/sketchtap/dataplane"
)

// watchedPort logs what changes on a live input.
type watchedPort struct {
	*input
	log *slog.Logger

	down, unreadable, lopsided bool
	framesJudged               []uint64 // of each queue, when their balance was last looked at
	droppedReported            uint64
}

// look returns an error only for a port that is gone.
func (p *watchedPort) look() error {
	status, err := p.status()
	unreadable := errors.Is(err, dataplane.ErrUnreadable)
	switch {
	case unreadable && !p.unreadable:
		p.log.Warn("drops will be counted when the port answers again", "error", err)
	case unreadable:
	case err != nil:
		return fmt.Errorf("%s: %w", p.name, err)
	case status.Up && p.down:
		p.log.Info("the link is up", "bits_per_second", status.Speed)
	case !status.Up && !p.down:
		p.log.Warn("the link is down")
	}
	if p.unreadable = unreadable; !unreadable {
		p.down = !status.Up
	}
	frames := make([]uint64, len(p.queues))
	for i, q := range p.queues {
		frames[i] = q.worker.Progress().Frames
	}
	p.judgeBalance(frames)
	return nil
}

// judgeBalance warns, once, when one of several queues takes nearly all frames.
func (p *watchedPort) judgeBalance(frames []uint64) {
	const enoughFrames, nearlyAll = 50_000, 0.95
	recent, total := slices.Clone(frames), uint64(0)
	for i := range recent {
		if p.framesJudged != nil {
			recent[i] -= p.framesJudged[i]
		}
		total += recent[i]
	}
	if total < enoughFrames || len(frames) < 2 || p.lopsided {
		return
	}
	most := slices.Max(recent)
	if p.framesJudged, p.lopsided = frames, float64(most) > nearlyAll*float64(total); p.lopsided {
		p.log.Warn("one queue takes nearly all frames, so the others do not help: the traffic is one flow, or of a kind that the NIC does not spread, such as MPLS or PPPoE",
			"queue", slices.Index(recent, most), "share", fmt.Sprintf("%.0f%%", 100*float64(most)/float64(total)))
	}
}
