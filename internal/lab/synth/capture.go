package synth

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
)

// TapPaths names a capture for each tap: path itself for one, and otherwise path with -1, -2
// and so on before its extension.
func TapPaths(path string, taps int) []string {
	if taps == 1 {
		return []string{path}
	}
	extension := filepath.Ext(path)
	paths := make([]string, taps)
	for tap := range paths {
		paths[tap] = fmt.Sprintf("%s-%d%s", strings.TrimSuffix(path, extension), tap+1, extension)
	}
	return paths
}

// WriteFiles is Write, to the files that TapPaths names.
func (o Options) WriteFiles(path string, snapLength int) (paths []string, err error) {
	paths = TapPaths(path, o.Taps)
	writers := make([]io.Writer, len(paths))
	for tap, path := range paths {
		file, createErr := os.Create(path)
		if createErr != nil {
			return nil, createErr
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		writers[tap] = file
	}
	return paths, o.Write(writers, snapLength)
}

// Write gives each tap's writer a pcap capture of what it sees, with frames cut to snapLength.
func (o Options) Write(taps []io.Writer, snapLength int) error {
	order := binary.LittleEndian
	header := order.AppendUint32(nil, 0xA1B2C3D4)
	header = order.AppendUint16(order.AppendUint16(header, 2), 4)
	header = order.AppendUint32(order.AppendUint64(header, 0), uint32(snapLength))
	header = order.AppendUint32(header, 1) // Ethernet

	buffers := make([]*bufio.Writer, len(taps))
	for tap, w := range taps {
		buffers[tap] = bufio.NewWriterSize(w, 1<<20)
		if _, err := buffers[tap].Write(header); err != nil {
			return err
		}
	}
	record := make([]byte, 16, 16+MaxFrame+4)
	for p := range o.Traffic() {
		for tap, buffer := range buffers {
			if !p.SeenBy(tap) {
				continue
			}
			record, wireLength := p.AppendFrame(record[:16], tap, snapLength)
			at := p.Time + int64(tap)*int64(o.Delay)
			order.PutUint32(record, uint32(at/1e9))
			order.PutUint32(record[4:], uint32(at%1e9/1e3))
			order.PutUint32(record[8:], uint32(len(record)-16))
			order.PutUint32(record[12:], uint32(wireLength))
			if _, err := buffer.Write(record); err != nil {
				return err
			}
		}
	}
	var err error
	for _, buffer := range buffers {
		err = errors.Join(err, buffer.Flush())
	}
	return err
}
