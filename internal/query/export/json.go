package export

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query"
)

// jsonEncoder writes a query.Records, with a line for each row. The other fields follow the rows, since only then are they known.
type jsonEncoder struct {
	out       *bufio.Writer
	line      []byte
	separator string
}

func newJSON(out *bufio.Writer) *jsonEncoder {
	_, _ = out.WriteString(`{"records":[`) // a later write returns the error again
	return &jsonEncoder{out: out, separator: "\n"}
}

// add is several times as quick as encoding/json. An address needs no escaping.
func (e *jsonEncoder) add(row *sum.Row) error {
	line := e.line[:0]
	line = append(line, e.separator...)
	line = row.Start.AppendFormat(append(line, `{"start":"`...), time.RFC3339Nano)
	line = appendNumber(append(line, `","seconds":`...), row.Seconds)
	line = append(append(line, `,"src":"`...), row.Src...)
	line = append(append(line, `","dst":"`...), row.Dst...)
	line = appendNumber(append(line, `","proto":`...), float64(row.Proto))
	line = appendNumber(append(line, `,"sport":`...), float64(row.SrcPort))
	line = appendNumber(append(line, `,"dport":`...), float64(row.DstPort))
	line = appendEstimate(append(line, `,"packets":`...), row.Packets)
	line = appendEstimate(append(line, `,"bytes":`...), row.Bytes)
	line = append(line, '}')
	e.line = line
	e.separator = ",\n"
	_, err := e.out.Write(line)
	return err
}

func appendEstimate(out []byte, e interval.Estimate) []byte {
	out = appendNumber(append(out, `{"estimate":`...), e.Value)
	out = appendNumber(append(out, `,"low":`...), e.Low)
	out = appendNumber(append(out, `,"high":`...), e.High)
	return append(out, '}')
}

func (e *jsonEncoder) end(listed sum.Listed) error {
	fields, err := json.Marshal(listed)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(e.out, "\n],%s\n", fields[1:])
	return err
}

// breakOff gives the cause in the place of a row, and leaves the list open.
func (e *jsonEncoder) breakOff(cause string) {
	_, _ = e.out.WriteString(e.separator)
	_ = json.NewEncoder(e.out).Encode(query.Failure{Error: cause}) // the list has failed already
}

// maxValue bounds the bytes of one row, or of one of the other fields.
const maxValue = 4 << 20

var errCutShort = errors.New("the connection ended before the list did")

// ReadJSON is the Listing of an answer in JSON. It fails unless the answer is whole.
func ReadJSON(r io.Reader) query.Listing {
	return func(visit func(*sum.Row) error) (sum.Listed, error) {
		in := &jsonReader{limited: io.LimitedReader{R: bufio.NewReaderSize(r, bufferSize), N: maxValue}}
		in.Decoder = json.NewDecoder(&in.limited)
		listed, err := in.readAnswer(visit)
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			err = errCutShort
		}
		return listed, err
	}
}

type jsonReader struct {
	*json.Decoder
	limited io.LimitedReader
}

func (in *jsonReader) readAnswer(visit func(*sum.Row) error) (listed sum.Listed, err error) {
	err = in.expect(json.Delim('{'), "records", json.Delim('['))
	for err == nil && in.More() {
		err = in.readRow(visit)
	}
	if err == nil {
		err = in.expect(json.Delim(']'))
	}
	if err != nil {
		return listed, err
	}
	// What is left is the other fields, behind a comma.
	rest := io.MultiReader(in.Buffered(), &in.limited)
	err = json.NewDecoder(io.MultiReader(strings.NewReader(`{"records":null`), rest)).Decode(&listed)
	return listed, err
}

func (in *jsonReader) expect(tokens ...json.Token) error {
	for _, want := range tokens {
		got, err := in.Token()
		if err != nil {
			return err
		}
		if got != want {
			return fmt.Errorf("the answer is no list of records: it has %v in the place of %v", got, want)
		}
	}
	return nil
}

func (in *jsonReader) readRow(visit func(*sum.Row) error) error {
	var element struct {
		sum.Row
		Error string `json:"error"`
	}
	in.limited.N = maxValue
	err := in.Decode(&element)
	switch {
	case err != nil:
		return err
	case element.Error != "":
		return errors.New(element.Error)
	case !isAddress(element.Src) || !isAddress(element.Dst):
		return fmt.Errorf("a record has %.50q and %.50q for addresses", element.Src, element.Dst)
	}
	return visit(&element.Row)
}

// isAddress keeps out any text that the encoders would have to quote. A flow's key may leave an address out.
func isAddress(text string) bool {
	addr, err := netip.ParseAddr(text)
	return text == "" || err == nil && addr.Zone() == ""
}
