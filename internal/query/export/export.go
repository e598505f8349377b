// Package export writes any number of records as CSV, JSON or Parquet, in bounded memory.
package export

import (
	"bufio"
	"fmt"
	"io"

	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

const bufferSize = 64 << 10

// encoder writes one format.
type encoder interface {
	add(*sum.Row) error
	end(sum.Listed) error
	// breakOff leaves what has been written in a state that no reader takes for a whole list.
	breakOff(cause string)
}

// BrokenError is for a list of which a part has been written.
type BrokenError struct {
	Rows  int
	Cause error
}

func (e *BrokenError) Error() string {
	return fmt.Sprintf("the list broke off after %s records, and is incomplete: %v", render.Grouped(float64(e.Rows)), e.Cause)
}

func (e *BrokenError) Unwrap() error { return e.Cause }

// Write takes any format but a table. If it fails it has written nothing, or else the error is a [BrokenError].
func Write(w io.Writer, format render.Format, list query.Listing) (sum.Listed, error) {
	watched := &watchedWriter{Writer: w}
	out := bufio.NewWriterSize(watched, bufferSize)
	e := newEncoder(out, format)
	rows := 0
	listed, err := list(func(row *sum.Row) error {
		rows++
		return e.add(row)
	})
	if err == nil {
		err = e.end(listed)
	}
	if err == nil {
		err = out.Flush()
	}
	if err == nil || !watched.used {
		return listed, err
	}
	e.breakOff(err.Error())
	_ = out.Flush() // the first error is the cause
	return listed, &BrokenError{rows, err}
}

func newEncoder(out *bufio.Writer, format render.Format) encoder {
	switch format {
	case render.AsCSV:
		return newCSV(out)
	case render.AsParquet:
		return newParquet(out)
	}
	return newJSON(out)
}

type watchedWriter struct {
	io.Writer
	used bool
}

func (w *watchedWriter) Write(data []byte) (int, error) {
	w.used = true
	return w.Writer.Write(data)
}
