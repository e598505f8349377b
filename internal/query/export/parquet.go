package export

import (
	"encoding/json"
	"io"

	"github.com/parquet-go/parquet-go"

	"github.com/sketchtap/sketchtap/internal/estimate/sum"
)

const (
	// groupRows is the size of a row group, which the writer holds until it is full. It is DuckDB's own.
	groupRows = 122_880
	// pendingRows go to the writer at once, since it works a column at a time.
	pendingRows = 1024
	// metadataKey names the answer's other fields, as JSON, in the file's footer.
	metadataKey = "sketchtap"
)

// parquetRow has the columns of the CSV, in the encoding that every reader knows.
type parquetRow struct {
	Start       int64   `parquet:"start,timestamp(microsecond)"`
	Seconds     float64 `parquet:"seconds"`
	Src         string  `parquet:"src,plain"`
	Dst         string  `parquet:"dst,plain"`
	Proto       int32   `parquet:"proto"`
	SrcPort     int32   `parquet:"sport"`
	DstPort     int32   `parquet:"dport"`
	Packets     float64 `parquet:"packets"`
	PacketsLow  float64 `parquet:"packets_low"`
	PacketsHigh float64 `parquet:"packets_high"`
	Bytes       float64 `parquet:"bytes"`
	BytesLow    float64 `parquet:"bytes_low"`
	BytesHigh   float64 `parquet:"bytes_high"`
}

type parquetEncoder struct {
	writer  *parquet.GenericWriter[parquetRow]
	pending []parquetRow
}

func newParquet(out io.Writer) *parquetEncoder {
	return &parquetEncoder{writer: parquet.NewGenericWriter[parquetRow](out, parquet.Compression(&parquet.Zstd), parquet.MaxRowsPerRowGroup(groupRows))}
}

func (e *parquetEncoder) add(row *sum.Row) error {
	e.pending = append(e.pending, parquetRow{
		Start: row.Start.UnixMicro(), Seconds: row.Seconds,
		Src: row.Src, Dst: row.Dst, Proto: int32(row.Proto), SrcPort: int32(row.SrcPort), DstPort: int32(row.DstPort),
		Packets: row.Packets.Value, PacketsLow: row.Packets.Low, PacketsHigh: row.Packets.High,
		Bytes: row.Bytes.Value, BytesLow: row.Bytes.Low, BytesHigh: row.Bytes.High,
	})
	if len(e.pending) < pendingRows {
		return nil
	}
	return e.flush()
}

func (e *parquetEncoder) flush() error {
	_, err := e.writer.Write(e.pending)
	e.pending = e.pending[:0]
	return err
}

func (e *parquetEncoder) end(listed sum.Listed) error {
	fields, err := json.Marshal(listed)
	if err != nil {
		return err
	}
	err = e.flush()
	if err != nil {
		return err
	}
	e.writer.SetKeyValueMetadata(metadataKey, string(fields))
	return e.writer.Close()
}

// breakOff leaves the file without its footer, so that nothing opens it.
func (*parquetEncoder) breakOff(string) {}
