package tofino

import (
	"fmt"
	"math/bits"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/sketchtap/sketchtap/test/testbed"
)

// source is all the P4 files, without comments.
type source string

func readSource() source {
	var all []byte
	for _, path := range testbed.Must(filepath.Glob("*.p4")) {
		all = append(all, testbed.Must(os.ReadFile(path))...)
	}
	return source(regexp.MustCompile(`//.*`).ReplaceAll(all, nil))
}

// find returns a pattern's last group, or fails.
func (s source) find(t *testing.T, pattern string) source {
	t.Helper()
	groups := regexp.MustCompile(pattern).FindStringSubmatch(string(s))
	if groups == nil {
		t.Fatalf("nothing matches %s in %.60q", pattern, s)
	}
	return source(groups[len(groups)-1])
}

func TestTheProgramHasTheSizesThatGoAssumes(t *testing.T) {
	s := readSource()
	for name := range testbed.Must(NewSetup(testOptions(1000))).Defines {
		s.find(t, `#ifndef `+name+`\n`)
	}
	for pattern, want := range map[string]int{
		`#define SKETCHTAP_SLOT_BITS (\d+)`:          bits.TrailingZeros(DefaultSlots),
		`#define SKETCHTAP_LAYER_BITS (\d+)`:         bits.TrailingZeros(maxLayers),
		`#define SKETCHTAP_WORD_BITS (\d+)`:          bits.TrailingZeros(layerWords),
		`#define SKETCHTAP_RECIRCULATION_PORT (\d+)`: recirculationPort,
		`Random<bit<(\d+)>>\(\) entry_random`:        entryBits,
		`Random<bit<(\d+)>>\(\) choice_random`:       choiceBits,
	} {
		if got := s.find(t, pattern); string(got) != fmt.Sprint(want) {
			t.Errorf("%s is %s, want %d", pattern, got, want)
		}
	}
}
