package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/record/usage"
)

// usageSteps is the stream of five-minute steps. Each has a subject of its own, whose newest message is the step, so
// the stream needs no index. A long step goes on in further messages, which are written first.
type usageSteps struct {
	js      jetstream.JetStream
	stream  jetstream.Stream
	subject string
	lister  *shelf // for its lock on the stream's state
}

// storedStep is a step as it lies in the stream.
type storedStep struct {
	data []byte
	// through is the sequence of the last Report that it has, and reports how many those are.
	through, reports uint64
	// further is how many messages it goes on in. They lie in one of two sets of subjects, so that a step is never half replaced.
	further, set uint64
}

const (
	stepHeader = "Sketchtap-Usage"
	stepPart   = 512 << 10
	// maxFurther is room for the longest table.
	maxFurther = 4096
	usageDay   = int64(24 * time.Hour)
)

func openUsageSteps(ctx context.Context, js jetstream.JetStream, options Options) (*usageSteps, error) {
	subject := strings.TrimSuffix(options.Names.recordSubject, "records") + "usage"
	config := jetstream.StreamConfig{
		Name: strings.TrimSuffix(options.Names.recordStream, "RECORDS") + "USAGE", Subjects: []string{subject + ".>"},
		MaxMsgsPerSubject: 1, MaxAge: options.Retention.Usage, AllowDirect: true, Replicas: options.Replicas, Duplicates: 100 * time.Millisecond,
	}
	err := checkUsageAge(ctx, js, config, options.Force)
	if err != nil {
		return nil, err
	}
	lister, err := openShelf(ctx, js, config, nil, nil)
	if err != nil {
		return nil, err
	}
	return &usageSteps{js: js, stream: lister.stream, subject: subject, lister: lister}, nil
}

// checkUsageAge keeps a slip in --retain-usage from deleting what bills rest on.
func checkUsageAge(ctx context.Context, js jetstream.JetStream, config jetstream.StreamConfig, force bool) error {
	stream, err := js.Stream(ctx, config.Name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		return nil
	} else if err != nil {
		return fmt.Errorf("open stream %s: %w", config.Name, err)
	}
	info := stream.CachedInfo()
	isShorter := config.MaxAge != 0 && (config.MaxAge < info.Config.MaxAge || info.Config.MaxAge == 0)
	if isShorter && info.State.Msgs > 0 && time.Since(info.State.FirstTime) > config.MaxAge && !force {
		return fmt.Errorf("--retain-usage would delete the usage that was stored from %s on; if that is meant, start once with --force", info.State.FirstTime.Format(time.DateOnly))
	}
	return nil
}

func (u *usageSteps) subjectOf(start int64) string {
	return fmt.Sprintf("%s.step.%d.%d", u.subject, start/usageDay, start/int64(time.Second))
}

func (u *usageSteps) furtherSubject(start int64, set, part uint64) string {
	return fmt.Sprintf("%s.further.%d.%d.%d", u.subject, start/int64(time.Second), set, part)
}

// list has the starts of the stored steps that overlap a range, in order.
func (u *usageSteps) list(ctx context.Context, from, to int64) ([]int64, error) {
	const fewDays = 62
	filters := []string{u.subject + ".step.>"}
	if to/usageDay-from/usageDay < fewDays {
		filters = nil
		for day := from / usageDay; day <= to/usageDay; day++ {
			filters = append(filters, fmt.Sprintf("%s.step.%d.*", u.subject, day))
		}
	}
	var starts []int64
	for _, filter := range filters {
		subjects, err := u.subjects(ctx, filter)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", errUnavailable, err)
		}
		for _, subject := range subjects {
			seconds, _ := strconv.ParseInt(subject[strings.LastIndexByte(subject, '.')+1:], 10, 64) // we wrote it
			start := seconds * int64(time.Second)
			if start >= usage.StepOf(from) && start < to {
				starts = append(starts, start)
			}
		}
	}
	slices.Sort(starts)
	return starts, nil
}

func (u *usageSteps) subjects(ctx context.Context, filter string) ([]string, error) {
	u.lister.infoLock.Lock()
	defer u.lister.infoLock.Unlock()
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	info, err := u.stream.Info(ctx, jetstream.WithSubjectFilter(filter))
	if err != nil {
		return nil, err
	}
	return slices.Collect(maps.Keys(info.State.Subjects)), nil
}

// message is nil if the subject has none. The nearest replica may lag, so only the leader can say that.
func (u *usageSteps) message(ctx context.Context, subject string) (*jetstream.RawStreamMsg, error) {
	quickly, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	message, err := u.stream.GetLastMsgForSubject(quickly, subject)
	if err == nil {
		return message, nil
	}
	found, err := u.lister.askLeader(ctx, fmt.Sprintf(`{"last_by_subj":%q}`, subject))
	if errors.Is(err, errGone) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	header, _ := nats.DecodeHeadersMsg(found.Header) // further parts have none
	return &jetstream.RawStreamMsg{Header: header, Data: found.Data}, nil
}

// get returns a step without data if there is none. One that is damaged fails when it is decoded.
func (u *usageSteps) get(ctx context.Context, start int64) (step storedStep, err error) {
	first, err := u.message(ctx, u.subjectOf(start))
	if first == nil {
		return step, err
	}
	step.data = first.Data
	_, _ = fmt.Sscan(first.Header.Get(stepHeader), &step.through, &step.reports, &step.further, &step.set)
	for part := range min(step.further, maxFurther) {
		further, err := u.message(ctx, u.furtherSubject(start, step.set, part))
		if further == nil {
			return step, err
		}
		step.data = append(step.data, further.Data...)
	}
	return step, nil
}

// put replaces a step.
func (u *usageSteps) put(ctx context.Context, start int64, step, old storedStep) error {
	parts := slices.Collect(slices.Chunk(step.data, stepPart))
	step.further, step.set = uint64(len(parts)-1), 1-old.set%2
	for part, data := range parts[1:] {
		_, err := u.js.Publish(ctx, u.furtherSubject(start, step.set, uint64(part)), data)
		if err != nil {
			return fmt.Errorf("store usage: %w", err)
		}
	}
	header := nats.Header{stepHeader: {fmt.Sprint(step.through, step.reports, step.further, step.set)}}
	_, err := u.js.PublishMsg(ctx, &nats.Msg{Subject: u.subjectOf(start), Header: header, Data: parts[0]})
	if err != nil {
		return fmt.Errorf("store usage: %w", err)
	}
	return nil
}

// table is nil for no step.
func (s storedStep) table() (*usage.Table, error) { return decodeUsage(s.data) }

func decodeUsage(data []byte) (*usage.Table, error) {
	if data == nil {
		return nil, nil
	}
	t := new(usage.Table)
	err := t.Decode(data)
	if err != nil {
		return nil, err
	}
	return t, nil
}
