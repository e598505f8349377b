package export

import (
	"bufio"
	"encoding/csv"
	"strconv"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

const csvHeader = "start,seconds,src,dst,proto,sport,dport,packets,packets_low,packets_high,bytes,bytes_low,bytes_high\n"

// csvEncoder quotes nothing, since a row has only times, addresses and numbers.
type csvEncoder struct {
	out  *bufio.Writer
	line []byte
}

func newCSV(out *bufio.Writer) *csvEncoder {
	_, _ = out.WriteString(csvHeader) // a later write returns the error again
	return &csvEncoder{out: out}
}

func (e *csvEncoder) add(row *sum.Row) error {
	line := row.Start.AppendFormat(e.line[:0], time.RFC3339Nano)
	line = appendNumber(append(line, ','), row.Seconds)
	line = append(append(line, ','), row.Src...)
	line = append(append(line, ','), row.Dst...)
	for _, number := range [...]float64{
		float64(row.Proto), float64(row.SrcPort), float64(row.DstPort),
		row.Packets.Value, row.Packets.Low, row.Packets.High, row.Bytes.Value, row.Bytes.Low, row.Bytes.High,
	} {
		line = appendNumber(append(line, ','), number)
	}
	line = append(line, '\n')
	e.line = line
	_, err := e.out.Write(line)
	return err
}

func (*csvEncoder) end(sum.Listed) error { return nil }

// breakOff writes a line that is no row.
func (e *csvEncoder) breakOff(cause string) {
	_ = csv.NewWriter(e.out).WriteAll([][]string{{"error: this list is incomplete: " + render.Printable(cause)}}) // the list has failed already
}

// appendNumber writes the fewest digits that read back as the same number.
func appendNumber(out []byte, number float64) []byte {
	whole := int64(number)
	if float64(whole) == number {
		return strconv.AppendInt(out, whole, 10)
	}
	return strconv.AppendFloat(out, number, 'f', -1, 64)
}
