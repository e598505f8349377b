package store

import (
	"context"
	"sync"
)

// cache keeps the newest results. Callers that want one at the same time share its making.
type cache[T any] struct {
	lock    sync.Mutex
	entries map[string]*entry[T]
	order   []string // a ring of keys
	next    int
}

type entry[T any] struct {
	done  chan struct{}
	value T
	err   error
}

func newCache[T any](size int) *cache[T] {
	return &cache[T]{entries: map[string]*entry[T]{}, order: make([]string, size)}
}

func (c *cache[T]) get(ctx context.Context, key string, build func() (T, error)) (none T, err error) {
	for {
		e, isNew := c.claim(key)
		if isNew {
			defer close(e.done)
			e.err = context.Canceled // stays, if build panics
			defer func() { c.dropFailed(key, e) }()
			e.value, e.err = build()
			return e.value, e.err
		}
		select {
		case <-ctx.Done():
			return none, ctx.Err()
		case <-e.done:
		}
		if e.err == nil { // a failure may have been the other caller's own
			return e.value, nil
		}
	}
}

func (c *cache[T]) claim(key string) (e *entry[T], isNew bool) {
	c.lock.Lock()
	defer c.lock.Unlock()
	if e = c.entries[key]; e != nil {
		return e, false
	}
	delete(c.entries, c.order[c.next])
	e = &entry[T]{done: make(chan struct{})}
	c.entries[key], c.order[c.next], c.next = e, key, (c.next+1)%len(c.order)
	return e, true
}

func (c *cache[T]) dropFailed(key string, e *entry[T]) {
	c.lock.Lock()
	defer c.lock.Unlock()
	if e.err != nil && c.entries[key] == e {
		delete(c.entries, key)
	}
}
