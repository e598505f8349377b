package query

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
)

// maxLines bounds the groups of a series, each of which has two estimates for every step.
const maxLines = 100

func series(ctx context.Context, b Backends, r Request) (Series, error) {
	if r.Top > maxLines {
		return Series{}, &ParameterError{"top", fmt.Sprintf("a series has at most %d groups", maxLines)}
	} else if r.Source != "" && r.Source != estimate.FromAROMA && estimate.DeviceSourceNames[r.Source] == "" {
		return Series{}, &ParameterError{"source", "a series needs the packet sample, which the source " + r.Source + " is not"}
	}
	backend, err := b.choose(ctx, r.Scope, r.Source)
	if err != nil {
		return Series{}, err
	}
	taps, err := backend.Taps(ctx, r.Scope)
	if err != nil {
		return Series{}, err
	}
	stretches, notes, err := backend.Stretches(ctx, r.Scope, r.Points)
	if err != nil {
		return Series{}, err
	}
	answer, err := reconcile.Plot(stretches, r.Selection)
	answer.Source, answer.Deduplicated = cmp.Or(backend.devices, estimate.FromAROMA), backend.devices == ""
	if exact, ok := backend.Backend.(interface{ IsExact() bool }); ok && exact.IsExact() {
		answer.Source, answer.Deduplicated = estimate.FromExact, len(taps) <= 1
	}
	answer.Notes = append([]string{}, slices.Concat(answer.Notes, notes, tapNotes(taps, r.Scope), backend.notes)...)
	return Series(answer), err
}

// Split is the shortest step, of at least the given length, into which a digest's records can be sorted: a
// whole number both of seconds, by which they are timed, and of epochs, since a switch tells no finer time.
func Split(atLeast, epoch time.Duration) time.Duration {
	divisor, rest := epoch, time.Second
	for rest != 0 {
		divisor, rest = rest, divisor%rest
	}
	unit := min(epoch/divisor, 1<<20) * time.Second
	return max(1, (atLeast+unit-1)/unit) * unit
}
