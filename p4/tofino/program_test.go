package tofino

import (
	"fmt"
	"maps"
	"math/bits"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/test/testbed"
)

func TestTheFrontEndAcceptsTheProgram(t *testing.T) {
	include := os.Getenv("SKETCHTAP_TNA_INCLUDE")
	if include == "" {
		t.Skip("the Tofino program was NOT checked: set SKETCHTAP_TNA_INCLUDE to the directory of tna.p4, and put p4test on the PATH")
	}
	for key := range 4 {
		command := exec.CommandContext(t.Context(), "p4test", "-I", include, "-D__TARGET_TOFINO__=1", fmt.Sprint("-DSKETCHTAP_KEY=", key), "sketchtap.p4")
		if out, err := command.CombinedOutput(); err != nil {
			t.Fatalf("%v: %v\n%s", command, err, out)
		}
	}
}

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

func (s source) all(pattern string) (found []string) {
	for _, groups := range regexp.MustCompile(pattern).FindAllStringSubmatch(string(s), -1) {
		found = append(found, groups[1])
	}
	return slices.Sorted(slices.Values(found))
}

// declaration follows a dotted name through instances of controls. The pattern has %s for its last part.
func (s source) declaration(t *testing.T, name, pattern string) source {
	t.Helper()
	const control = `(?ms)^control %s\(.*?^}`
	parts := strings.Split(name, ".")
	body := s.find(t, fmt.Sprintf(control, parts[0]))
	for _, instance := range parts[1 : len(parts)-1] {
		body = s.find(t, fmt.Sprintf(control, body.find(t, `(\w+)\(\) `+instance+`;`)))
	}
	return body.find(t, fmt.Sprintf(pattern, parts[len(parts)-1]))
}

func TestTheProgramHasTheNamesThatGoUses(t *testing.T) {
	s, setup := readSource(), testbed.Must(NewSetup(testOptions(1000)))
	for _, table := range setup.Tables {
		body := s.declaration(t, table.Name, `(?ms)table %s \{.*?^    \}`)
		seen := map[string]bool{}
		for _, entry := range table.Entries {
			if seen[entry.Action] {
				continue
			}
			seen[entry.Action] = true
			body.find(t, `actions = \{[^}]* `+filepath.Ext(entry.Action)[1:]+`;`)
			got := fmt.Sprint(slices.Sorted(maps.Keys(entry.Exact)), slices.Sorted(maps.Keys(entry.Range)), slices.Sorted(maps.Keys(entry.Data)))
			want := fmt.Sprint(body.all(`exact @name\("(\w+)"\)`), body.all(`range @name\("(\w+)"\)`),
				s.declaration(t, entry.Action, `action %s\((.*?)\)`).all(`(\w+)(?:,|$)`))
			if got != want {
				t.Errorf("%s, %s: the keys and parameters are %s, want %s", table.Name, entry.Action, got, want)
			}
		}
	}

	const cellType = `Register<(\S+), \w+>\(.*\) %s;`
	s.declaration(t, setup.Registers[0].Name, cellType)
	s.declaration(t, totalsCounter, `Counter<.*\) %s;`)
	for _, field := range new(bank).fields() {
		part := filepath.Ext(field.name)
		cell := s.declaration(t, strings.TrimSuffix(field.name, part), cellType)
		if part == ".f1" {
			cell.find(t, `^bit<`)
		} else {
			s.find(t, `struct `+string(cell)+` \{[^}]* `+part[1:]+`;`)
		}
	}
	for name := range setup.Defines {
		s.find(t, `#ifndef `+name+`\n`)
	}
}

func TestTheProgramHasTheSizesThatGoAssumes(t *testing.T) {
	s := readSource()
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
