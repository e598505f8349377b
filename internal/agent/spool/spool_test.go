package spool

import (
	"bytes"
	"errors"
	"os"
	"testing"

	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestItIsABoundedQueueThatOutlivesItsProcess(t *testing.T) {
	directory, evicted := t.TempDir(), 0
	s := testbed.Must(Open(directory, 3*5000))
	for i := range byte(5) {
		evicted += testbed.Must(s.Put(bytes.Repeat([]byte{i}, 5000)))
	}
	if _, err := s.Put(make([]byte, 15_001)); err == nil || evicted != 2 || len(testbed.Must(os.ReadDir(directory))) != 3 {
		t.Errorf("%d were evicted, and an oversized file gave %v", evicted, err)
	}
	if _, err := Open(directory, 1); err == nil {
		t.Error("two share the directory")
	}
	testbed.Check(s.Close())

	s = testbed.Must(Open(directory, 3*5000))
	defer s.Close()
	sending, _, _ := s.Oldest()
	testbed.Must(s.Put([]byte{5})) // evicts the one being sent
	testbed.Check(s.Remove(sending))
	for want := byte(3); want <= 5; want++ {
		number, data, err := s.Oldest()
		if err != nil || data[0] != want {
			t.Fatalf("got %.1x and %v, want %d", data, err, want)
		}
		testbed.Check(s.Remove(number))
	}
	if _, _, err := s.Oldest(); !errors.Is(err, ErrEmpty) {
		t.Errorf("got %v at the end", err)
	}
}
