package detect_test

import (
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/packet"
)

func TestAnAttackThatIsFoundBetweenTwoTicksIsTold(t *testing.T) {
	var found []detect.Finding
	rules := compile(detect.Config{Protect: []string{"10.1.0.0/16"}, MaxPPS: 1000})
	tap := detect.NewTap(rules, "tap", detect.Options{Name: "tap", Found: func(f detect.Finding) { found = append(found, f) }})
	tap.Tick(midnight)
	const backlog = 300 * time.Millisecond
	for at := time.Duration(0); at < backlog; at += 250 * time.Microsecond {
		tap.Add(&dataplane.Glimpse{Key: packet.Key{Dst: victim, Proto: 17}, At: midnight.Add(at).UnixNano(), Length: 100, Weight: 1})
	}
	tap.Tick(midnight.Add(backlog))
	if len(found) != 1 || !found[0].End.IsZero() {
		t.Errorf("four times the threshold gives %+v", found)
	}
}
