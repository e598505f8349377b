package packet_test

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"
)

// QEMU 7.2 takes register 4 for no index, as it is in other instructions, and the program crashes.
func TestNoGatherHasRegisterFourForItsIndex(t *testing.T) {
	files, _ := filepath.Glob("*.s")
	var gathers int
	for _, file := range files {
		code, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, match := range regexp.MustCompile(`GATHER.*\([XYZ](\d+)\*`).FindAllSubmatch(code, -1) {
			if gathers++; string(match[1]) == "4" {
				t.Errorf("%s has %s", file, match[0])
			}
		}
	}
	if gathers == 0 {
		t.Error("there is no gather, so this test can go")
	}
}
