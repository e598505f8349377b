package main

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/dataplane"
)

// sketchList is the value of --sketch.
type sketchList struct {
	sketches *dataplane.Sketches
}

func (l sketchList) switches() map[string]*bool {
	s := l.sketches
	return map[string]*bool{"lss": &s.LSS, "jellyfish": &s.Jellyfish, "countmin": &s.CountMin, "kmv": &s.KMV}
}

func (sketchList) Type() string     { return "list" }
func (l sketchList) String() string { return strings.Join(l.GetSlice(), ",") }

func (l sketchList) GetSlice() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(l.switches())), func(name string) bool { return !*l.switches()[name] })
}

func (l sketchList) Set(text string) error {
	for _, name := range strings.FieldsFunc(text, func(c rune) bool { return c == ',' || c == ' ' }) {
		if on, known := l.switches()[name]; known {
			*on = true
		} else if name != "aroma" { // always on
			return fmt.Errorf("unknown sketch %q: use lss, jellyfish, countmin or kmv", name)
		}
	}
	return nil
}

// unitValue is the value of --value.
type unitValue struct {
	bytes *bool
}

func (unitValue) Type() string     { return "packets|bytes" }
func (u unitValue) String() string { return map[bool]string{false: "packets", true: "bytes"}[*u.bytes] }

func (u unitValue) Set(text string) error {
	if *u.bytes = text == "bytes"; text != u.String() {
		return errors.New("use packets or bytes")
	}
	return nil
}
