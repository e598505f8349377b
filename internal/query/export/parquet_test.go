package export_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"time"

	"github.com/apache/thrift/lib/go/thrift"
	"github.com/klauspost/compress/zstd"

	"github.com/sketchtap/sketchtap/test/testbed"
)

// This file reads Parquet by its specification, with Apache's Thrift and without the library that wrote it.

// node is a Thrift value. A struct has its fields by number.
type node struct {
	number int64
	text   string
	list   []node
	fields map[int16]node
}

func readNode(p *thrift.TCompactProtocol, kind thrift.TType) (n node) {
	ctx := context.Background()
	switch kind {
	case thrift.I32, thrift.I64:
		n.number = testbed.Must(p.ReadI64(ctx))
	case thrift.STRING:
		n.text = testbed.Must(p.ReadString(ctx))
	case thrift.LIST:
		element, size, err := p.ReadListBegin(ctx)
		testbed.Check(err)
		for range size {
			n.list = append(n.list, readNode(p, element))
		}
	case thrift.STRUCT:
		n.fields = map[int16]node{}
		testbed.Must(p.ReadStructBegin(ctx))
		for {
			_, field, id, err := p.ReadFieldBegin(ctx)
			testbed.Check(err)
			if field == thrift.STOP {
				break
			}
			n.fields[id] = readNode(p, field)
		}
		testbed.Check(p.ReadStructEnd(ctx))
	default:
		testbed.Check(p.Skip(ctx, kind))
	}
	return n
}

func readStruct(data *bytes.Buffer) map[int16]node {
	return readNode(thrift.NewTCompactProtocolConf(&thrift.TMemoryBuffer{Buffer: data}, nil), thrift.STRUCT).fields
}

// readParquet gives a header and rows as a CSV would have them, and the value of the footer's first key.
func readParquet(file []byte) (lines [][]string, metadata string) {
	const rowGroups, keyValues, columns, columnMeta = 4, 5, 1, 3
	const physicalType, path, valueCount, firstPage = 1, 3, 5, 9
	end := len(file) - 8
	footer := readStruct(bytes.NewBuffer(file[end-int(binary.LittleEndian.Uint32(file[end:])) : end]))
	lines = [][]string{nil}
	for g, group := range footer[rowGroups].list {
		first := len(lines)
		for c, column := range group.fields[columns].list {
			meta := column.fields[columnMeta].fields
			if g == 0 {
				lines[0] = append(lines[0], meta[path].list[0].text)
			}
			for i, value := range readPages(file[meta[firstPage].number:], meta[physicalType].number, int(meta[valueCount].number)) {
				if c == 0 {
					lines = append(lines, nil)
				}
				lines[first+i] = append(lines[first+i], value)
			}
		}
	}
	return lines, footer[keyValues].list[0].fields[2].text
}

// readPages is for a required column in the encoding PLAIN, whose pages have nothing but values.
func readPages(data []byte, physicalType int64, count int) (values []string) {
	const compressedSize = 3
	const int32Type, int64Type, doubleType = 1, 2, 5
	unpacker := testbed.Must(zstd.NewReader(nil))
	defer unpacker.Close()
	rest := bytes.NewBuffer(data)
	for len(values) < count {
		header := readStruct(rest)
		page := bytes.NewBuffer(testbed.Must(unpacker.DecodeAll(rest.Next(int(header[compressedSize].number)), nil)))
		for page.Len() > 0 {
			var value string
			switch physicalType {
			case int32Type:
				value = fmt.Sprint(binary.LittleEndian.Uint32(page.Next(4)))
			case int64Type:
				value = time.UnixMicro(int64(binary.LittleEndian.Uint64(page.Next(8)))).UTC().Format(time.RFC3339Nano)
			case doubleType:
				value = plain(math.Float64frombits(binary.LittleEndian.Uint64(page.Next(8))))
			default:
				value = string(page.Next(int(binary.LittleEndian.Uint32(page.Next(4)))))
			}
			values = append(values, value)
		}
	}
	return values
}
