package query

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

// takenCell shows what share a filter takes, as a range where few samples leave it in doubt.
func takenCell(share *interval.Estimate) render.Cell {
	const widest = 0.1
	if share == nil {
		return render.NoData()
	}
	cell := render.Interval(share.Value, share.Low, share.High)
	if share.High-share.Low > widest {
		return cell.Said(fmt.Sprintf("%.0f-%.0f%%", math.Floor(100*share.Low), math.Ceil(100*share.High)))
	}
	return cell.Said(render.Share(share.Value))
}

// arrivingCell has each tap's packets a second, and their age if they are old.
func arrivingCell(event *detect.Event) render.Cell {
	const old = 15 * time.Second
	var taps []string
	for _, one := range event.Arriving {
		words := one.Tap + " " + render.Compact(one.PacketsPerSecond.Value) + "/s"
		age := event.Last.Sub(one.At).Round(time.Second)
		if age > old {
			words += fmt.Sprintf(" (%v before)", age)
		}
		taps = append(taps, words)
	}
	return render.Text(strings.Join(taps, ", "))
}

// arrivalsTell reports whether they say more than the peak does.
func arrivalsTell(event detect.Event) bool {
	return len(event.Arriving) > 1 || len(event.Arriving) == 1 && event.End.IsZero()
}
