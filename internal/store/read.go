package store

import (
	"context"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"runtime"
	"slices"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/semaphore"

	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/report"
)

// Bytes that are being fetched, and unpacked. However many queries run, the largest Reports go one at a time.
var fetching, unpacking = semaphore.NewWeighted(report.MaxSize), semaphore.NewWeighted(report.MaxSize)

// read fetches and decodes a Report of up to so many slots. It calls check, and then folds it if they are too many.
func (s *shelf) read(ctx context.Context, r *record, slots int, check func(*report.Report) error) (*report.Report, error) {
	size := min(r.size, report.MaxSize) // too high, if parts came twice
	if err := fetching.Acquire(ctx, int64(size)); err != nil {
		return nil, fmt.Errorf("%w: %w", errUnavailable, err)
	}
	defer fetching.Release(int64(size))
	var data []byte
	for _, sequence := range r.parts {
		part, err := s.part(ctx, sequence)
		if err != nil {
			return nil, err
		}
		if len(data)+len(part) > report.MaxSize {
			return nil, fmt.Errorf("%w: it is above the limit of %d bytes", report.ErrDamaged, report.MaxSize)
		}
		if len(r.parts) == 1 {
			data = part
		} else {
			data = append(slices.Grow(data, max(0, size-len(data))), part...)
		}
	}
	if crc32.ChecksumIEEE(data) != r.Checksum {
		return nil, fmt.Errorf("%w: its parts have the wrong checksum", report.ErrDamaged)
	}
	unpacked := int64(min(report.MaxSize, max(report.UnpackedSize(data), slots*reconcile.SlotBytes)))
	if err := unpacking.Acquire(ctx, unpacked); err != nil {
		return nil, fmt.Errorf("%w: %w", errUnavailable, err)
	}
	defer unpacking.Release(unpacked)
	if unpacked > report.MaxSize/4 { // or the garbage of several such Reports would add up
		defer runtime.GC()
	}
	decoded, err := report.Unmarshal(data)
	if err == nil {
		err = check(decoded)
	}
	if err != nil {
		return nil, err
	}
	return reconcile.Fold(decoded, reconcile.MostSlots), nil
}

// part asks the nearest replica. That one may lag, so only the leader can say that a part is gone.
func (s *shelf) part(ctx context.Context, sequence uint64) ([]byte, error) {
	quickly, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	if message, err := s.stream.GetMsg(quickly, sequence); err == nil {
		return message.Data, nil
	}
	message, err := s.askLeader(ctx, fmt.Sprintf(`{"seq":%d}`, sequence))
	return message.Data, err
}

type storedMessage struct {
	Sequence uint64 `json:"seq"`
	Header   []byte `json:"hdrs"`
	Data     []byte `json:"data"`
}

func (s *shelf) askLeader(ctx context.Context, question string) (none storedMessage, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	var answer struct {
		Message storedMessage
		Error   *jetstream.APIError
	}
	reply, err := s.conn.RequestWithContext(ctx, "$JS.API.STREAM.MSG.GET."+s.config.Name, []byte(question))
	if err == nil {
		err = json.Unmarshal(reply.Data, &answer)
	}
	switch {
	case err != nil:
		return none, fmt.Errorf("%w: %w", errUnavailable, err)
	case answer.Error == nil:
		return answer.Message, nil
	case answer.Error.ErrorCode == jetstream.JSErrCodeMessageNotFound:
		return none, fmt.Errorf("%w: %w", report.ErrDamaged, errGone)
	}
	return none, fmt.Errorf("%w: %w", errUnavailable, answer.Error)
}
