// Package exchange sizes the summaries that taps send. At an epoch's end each announces its
// volume, a collector deals out sizes by TA-CM and TA-KMV, and each sends a summary of that size.
package exchange

import (
	"context"
	"encoding/json"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/report"
)

// Subject is where taps announce. Every collector listens and deals alike, and the first answer counts.
const Subject = "sketchtap.exchange"

// announcement is the first step.
type announcement struct {
	Agent string        `json:"agent"`
	Input string        `json:"input"`
	Start int64         `json:"start"`
	Epoch time.Duration `json:"epoch"`

	Packets uint64  `json:"packets"`
	Width   int     `json:"width"` // the even share; 0 without Count-Min
	Flows   float64 `json:"flows"`
	K       int     `json:"k"` // likewise, for KMV
}

// sizes is the second step.
type sizes struct {
	Width  int `json:"width"`
	Hashes int `json:"hashes"`
}

func (a announcement) evenShare() sizes { return sizes{a.Width, a.K} }

// deadline is how long after the first announcement a collector deals, whoever is missing.
func deadline(epoch time.Duration) time.Duration { return min(epoch/2, time.Second) }

// Shrink takes part in the exchange for one tap's Report, and cuts its summaries to size. With
// no connection, or no answer in time, that is the even share.
func Shrink(ctx context.Context, conn *nats.Conn, r *report.Report, sketches dataplane.Sketches) {
	if r.CountMin == nil && r.KMV == nil {
		return
	}
	tap := &r.Taps[0]
	own := announcement{Agent: tap.Agent, Input: tap.Input, Start: r.Start.UnixNano(), Epoch: r.Profile.Epoch, Packets: tap.Packets()}
	if r.CountMin != nil {
		own.Width = sketches.Width
	}
	if r.KMV != nil {
		own.K = sketches.K
		own.Flows, _, _ = r.KMV.Count()
	}
	dealt := own.ask(ctx, conn)

	if r.CountMin != nil {
		r.CountMin = r.CountMin.Compress(dealt.Width)
		tap.SummaryBytes += uint64(r.CountMin.Bytes())
		tap.EvenBytes += uint64(r.CountMin.Bytes() / r.CountMin.Width() * own.Width)
	}
	if r.KMV != nil {
		const hashBytes = 8
		tap.EvenBytes += hashBytes * uint64(r.KMV.Cut(own.K).Len())
		r.KMV = r.KMV.Cut(dealt.Hashes)
		tap.SummaryBytes += hashBytes * uint64(r.KMV.Len())
	}
}

func (a announcement) ask(ctx context.Context, conn *nats.Conn) sizes {
	request, err := json.Marshal(a)
	if conn == nil || err != nil {
		return a.evenShare()
	}
	ctx, cancel := context.WithTimeout(ctx, 2*deadline(a.Epoch))
	defer cancel()
	var dealt sizes
	if reply, err := conn.RequestWithContext(ctx, Subject, request); err != nil || json.Unmarshal(reply.Data, &dealt) != nil {
		return a.evenShare()
	}
	return dealt
}
