package main

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestSketchFlowHalvesTheError(t *testing.T) {
	var text []byte
	for _, block := range diskReads() {
		text = fmt.Appendf(text, "Word%d ", block)
	}
	book := filepath.Join(t.TempDir(), "book.txt")
	if err := os.WriteFile(book, text, 0o600); err != nil {
		t.Fatal(err)
	}
	for _, files := range [][]string{nil, {book}} {
		if bySketchFlow, atRandom, err := run(files); err != nil || !(bySketchFlow < atRandom/2) {
			t.Errorf("%v: %v against %v: %v", files, bySketchFlow, atRandom, err)
		}
	}
	if _, _, err := run([]string{"main.go"}); err == nil {
		t.Error("a short text was scored")
	}
}
