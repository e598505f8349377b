package store

import (
	"context"
	"runtime"
	"sync"
)

// maxReaders bounds the Reports that one merge has in memory.
const maxReaders = 16

// usualReaders is twice the cores, because reading and writing wait for the bus.
func usualReaders() int { return min(2*runtime.GOMAXPROCS(0), maxReaders) }

// inOrder makes a result of each item, several at a time, and gives them to take in the items' order.
func inOrder[Item, Result any](ctx context.Context, items []Item, build func(context.Context, Item) (Result, error), take func(Result) error) error {
	return inOrderOf(ctx, usualReaders(), items, build, take)
}

// inOrderOf is inOrder with so many at a time.
func inOrderOf[Item, Result any](ctx context.Context, ahead int, items []Item, build func(context.Context, Item) (Result, error), take func(Result) error) error {
	type outcome struct {
		result Result
		err    error
	}
	var building sync.WaitGroup
	defer building.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	var pending []chan outcome
	for len(items)+len(pending) > 0 {
		for ; len(items) > 0 && len(pending) < ahead; items = items[1:] {
			item, done := items[0], make(chan outcome, 1)
			pending = append(pending, done)
			building.Go(func() {
				result, err := build(ctx, item)
				done <- outcome{result, err}
			})
		}
		next := <-pending[0]
		if pending = pending[1:]; next.err != nil {
			return next.err
		}
		if err := take(next.result); err != nil {
			return err
		}
	}
	return nil
}
