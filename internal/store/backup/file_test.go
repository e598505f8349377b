package backup

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/test/testbed"
)

func smallBackup(stream string) []byte {
	var out bytes.Buffer
	w := testbed.Must(newWriter(&out))
	testbed.Check(w.write(streamFrame, []byte(`{"config": {"name": "`+stream+`"}, "state": {}}`)))
	testbed.Check(w.write(chunkFrame, []byte("first")))
	testbed.Check(w.write(chunkFrame, []byte("other")))
	testbed.Check(w.write(endFrame, []byte(`{"streams": 1}`)))
	return out.Bytes()
}

func TestEveryCutAndEveryFlippedBitIsRefused(t *testing.T) {
	whole := smallBackup("SKETCHTAP_REPORTS")
	testbed.Must(Check(bytes.NewReader(whole)))
	const head, frame = 5, 5 + len("first") + 4
	first := bytes.Index(whole, []byte("first")) - head
	wrong := [][]byte{
		slices.Concat(whole, []byte{0}), slices.Concat(whole[:first], whole[first+frame:]), smallBackup("SKETCHTAP.>"), smallBackup("ORDERS"),
	}
	for i := range whole {
		wrong = append(wrong, whole[:i])
		for bit := range 8 {
			flipped := slices.Clone(whole)
			flipped[i] ^= 1 << bit
			wrong = append(wrong, flipped)
		}
	}
	for _, data := range wrong {
		_, err := Check(bytes.NewReader(data))
		if err == nil || !strings.Contains(err.Error(), "backup") {
			t.Fatalf("%q gives %v", data, err)
		}
	}
}

func TestOnlyADeletionByACollectorSpoilsABackup(t *testing.T) {
	stream := func(last, messages uint64, age time.Duration) []*jetstream.StreamInfo {
		return []*jetstream.StreamInfo{{Config: jetstream.StreamConfig{MaxAge: age}, State: jetstream.StreamState{LastSeq: last, Msgs: messages}}}
	}
	testbed.Check(checkNothingWent(stream(10, 5, 0), stream(12, 7, 0)))
	testbed.Check(checkNothingWent(stream(10, 5, time.Hour), stream(10, 4, time.Hour)))
	for _, age := range []time.Duration{0, time.Hour} {
		if checkNothingWent(stream(10, 5, age), stream(11, 5, age)) == nil {
			t.Errorf("with an age limit of %v, a message that was replaced goes unnoticed", age)
		}
	}
}

func FuzzBackup(f *testing.F) {
	f.Add(smallBackup("SKETCHTAP_REPORTS"))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, err := Check(bytes.NewReader(data))
		if err != nil {
			return
		}
		_, err = Check(bytes.NewReader(data[:len(data)-1]))
		if err == nil {
			t.Error("a backup is still valid without its last byte")
		}
	})
}
