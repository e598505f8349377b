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

	// Unless weigh is nil, the oldest results also go while all weigh more than room.
	weigh        func(T) int
	weight, room int
}

type entry[T any] struct {
	done         chan struct{}
	value        T
	err          error
	slot, weight int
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
			defer c.finish(key, e)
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
	c.evict(c.next)
	e = &entry[T]{done: make(chan struct{}), slot: c.next}
	c.entries[key], c.order[c.next], c.next = e, key, (c.next+1)%len(c.order)
	return e, true
}

func (c *cache[T]) finish(key string, e *entry[T]) {
	c.lock.Lock()
	defer c.lock.Unlock()
	switch {
	case c.entries[key] != e:
	case e.err != nil:
		c.evict(e.slot)
	case c.weigh != nil:
		e.weight = c.weigh(e.value)
		c.weight += e.weight
		for slot := c.next; c.weight > c.room; slot = (slot + 1) % len(c.order) {
			c.evict(slot)
		}
	}
}

func (c *cache[T]) evict(slot int) {
	e := c.entries[c.order[slot]]
	if e != nil {
		c.weight -= e.weight
		delete(c.entries, c.order[slot])
	}
	c.order[slot] = ""
}

// has reports whether a result is there, or being made.
func (c *cache[T]) has(key string) bool {
	c.lock.Lock()
	defer c.lock.Unlock()
	return c.entries[key] != nil
}

// forget drops the results whose keys are from one on, and before another.
func (c *cache[T]) forget(from, to string) {
	c.lock.Lock()
	defer c.lock.Unlock()
	for key, e := range c.entries {
		if from <= key && key < to {
			c.evict(e.slot)
		}
	}
}
