// Package progress draws a bar on a terminal's standard error, for work that turns out to be long.
package progress

import (
	"os"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/sketchtap/sketchtap/dataplane/pcapfile"
)

const (
	delay   = 500 * time.Millisecond
	refresh = 100 * time.Millisecond
)

// Show draws what read returns until hide is called. A total of 0 is unknown.
func Show(title string, inBytes bool, read func() (done, total int64)) (hide func()) {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return func() {}
	}
	hidden := make(chan struct{})
	var drawing sync.WaitGroup
	drawing.Go(func() {
		var bar *progressbar.ProgressBar
		for wait := delay; ; wait = refresh {
			select {
			case <-hidden:
				if bar != nil {
					_ = bar.Clear() // a bar that cannot be drawn is no loss
				}
				return
			case <-time.After(wait):
			}
			done, total := read()
			if bar == nil {
				bar = newBar(title, inBytes, total)
			}
			_ = bar.Set64(done)
		}
	})
	return func() {
		close(hidden)
		drawing.Wait()
	}
}

func newBar(title string, inBytes bool, total int64) *progressbar.ProgressBar {
	if total == 0 {
		total = -1
	}
	return progressbar.NewOptions64(total, progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription(title),
		progressbar.OptionShowBytes(inBytes), progressbar.OptionShowCount(), progressbar.OptionClearOnFinish(),
		progressbar.OptionSetSpinnerChangeInterval(0))
}

// ShowFiles is Show for captures that are being read.
func ShowFiles(files []*pcapfile.Sequence) (hide func()) {
	if len(files) == 0 {
		return func() {}
	}
	return Show("reading", true, func() (done, total int64) {
		piped := false
		for _, file := range files {
			read, size := file.Progress()
			done, total, piped = done+read, total+size, piped || size == 0
		}
		if piped {
			total = 0
		}
		return done, total
	})
}
