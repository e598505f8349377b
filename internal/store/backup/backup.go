// Package backup copies a store into one file while agents keep reporting, and makes a store from such a file.
//
// JetStream's snapshots keep each message's sequence and time, but they are of one stream each, and
// miss a message that is deleted while they run. So the collectors are asked to delete nothing
// meanwhile, and the streams are taken in an order in which none refers beyond the end of another.
package backup

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/store"
)

// patience is how long JetStream may take over one request or chunk.
const patience = time.Minute

// ourStream leaves out the streams of other programs that share a cluster's account.
var ourStream = regexp.MustCompile(`^(KV_|OBJ_)?SKETCHTAP[\w-]*$`)

// Take writes a backup of the store that conn has a collector's rights to.
func Take(ctx context.Context, conn *nats.Conn, out io.Writer) (Summary, error) {
	summary := Summary{Time: time.Now().UTC().Truncate(time.Second)}
	hold := &holder{conn: conn}
	err := hold.acquire(ctx)
	if err != nil {
		return summary, err
	}
	before, err := listStreams(ctx, conn)
	if err != nil {
		return summary, err
	}
	if len(before) == 0 {
		return summary, fmt.Errorf("there is no store at %s", conn.ConnectedUrlRedacted())
	}
	file, err := newWriter(out)
	if err != nil {
		return summary, err
	}
	for _, stream := range before {
		err = snapshot(ctx, hold, stream.Config.Name, file)
		if err != nil {
			return summary, fmt.Errorf("copy the stream %s: %w", stream.Config.Name, err)
		}
		summary.Streams++
		summary.Bytes += stream.State.Bytes
	}
	after, err := listStreams(ctx, conn)
	if err != nil {
		return summary, err
	}
	err = checkNothingWent(before, after)
	if err != nil {
		return summary, err
	}
	end, _ := json.Marshal(summary) // a time and numbers cannot fail
	return summary, file.write(endFrame, end)
}

// listStreams gives them in the order for a backup.
func listStreams(ctx context.Context, conn *nats.Conn) (streams []*jetstream.StreamInfo, err error) {
	js, err := jetstream.New(conn)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	// The list with details would silently leave out a stream whose leader does not answer.
	names := js.StreamNames(ctx)
	for name := range names.Name() {
		if !ourStream.MatchString(name) {
			continue
		}
		stream, err := js.Stream(ctx, name)
		if err != nil {
			return nil, fmt.Errorf("look at the stream %s: %w", name, err)
		}
		streams = append(streams, stream.CachedInfo())
	}
	if names.Err() != nil {
		return nil, fmt.Errorf("list the streams: %w", names.Err())
	}
	slices.SortFunc(streams, func(a, b *jetstream.StreamInfo) int {
		return cmp.Or(cmp.Compare(turn(a.Config.Name), turn(b.Config.Name)), cmp.Compare(a.Config.Name, b.Config.Name))
	})
	return streams, nil
}

// turn puts what is made from Reports before them. It names the last sequence that it covers, and a
// new Report that got such a sequence after a restore would never count. Settings go after the Reports that need them.
func turn(stream string) int {
	switch {
	case store.HoldsReports(stream):
		return 1
	case isBucket(stream):
		return 2
	}
	return 0
}

// checkNothingWent catches a collector that did not hold still. Events, captures and buckets change at any time.
func checkNothingWent(before, after []*jetstream.StreamInfo) error {
	for _, old := range before {
		c := old.Config
		if c.Name == bus.EventStream || c.Name == bus.CaptureStream || isBucket(c.Name) {
			continue
		}
		i := slices.IndexFunc(after, func(s *jetstream.StreamInfo) bool { return s.Config.Name == c.Name })
		if i < 0 || mayHaveLost(old, after[i]) {
			return fmt.Errorf("messages of %s were deleted or replaced during the backup, by a collector that started or stopped meanwhile or is of an older release; try again", c.Name)
		}
	}
	return nil
}

func mayHaveLost(before, after *jetstream.StreamInfo) bool {
	if before.Config.MaxAge > 0 { // its oldest messages expire by themselves, but a new one may have replaced another
		return after.State.LastSeq != before.State.LastSeq
	}
	return after.State.LastSeq-after.State.Msgs != before.State.LastSeq-before.State.Msgs
}

func isBucket(stream string) bool { return strings.HasPrefix(stream, "KV_") }

func snapshot(ctx context.Context, hold *holder, stream string, file *writer) error {
	chunks, err := hold.conn.SubscribeSync(nats.NewInbox())
	if err != nil {
		return err
	}
	defer func() { _ = chunks.Unsubscribe() }() // it ends with the connection too
	request := fmt.Appendf(nil, `{"deliver_subject": %q, "no_consumers": true}`, chunks.Subject)
	var head streamHead
	err = ask(ctx, hold.conn, "$JS.API.STREAM.SNAPSHOT."+stream, request, &head)
	if err != nil {
		return err
	}
	encoded, _ := json.Marshal(head) // it was JSON just now
	err = file.write(streamFrame, encoded)
	if err != nil {
		return err
	}
	return copyChunks(ctx, hold, chunks, file)
}

func copyChunks(ctx context.Context, hold *holder, chunks *nats.Subscription, file *writer) error {
	for {
		hold.renew()
		waiting, cancel := context.WithTimeout(ctx, patience)
		chunk, err := chunks.NextMsgWithContext(waiting)
		cancel()
		if err != nil {
			return err
		}
		if len(chunk.Data) == 0 {
			return endOfSnapshot(chunk.Header)
		}
		err = file.write(chunkFrame, chunk.Data)
		if err != nil {
			return err
		}
		if chunk.Reply != "" {
			_ = chunk.Respond(nil) // without it the server ends the snapshot with an error
		}
	}
}

func endOfSnapshot(header nats.Header) error {
	status := header.Get("Status")
	if status == "" || status == "204" {
		return nil
	}
	return fmt.Errorf("the server gave up: %s %s", status, header.Get("Description"))
}

// ask makes a request of JetStream's API. An empty reply leaves the answer alone.
func ask[A any](ctx context.Context, conn *nats.Conn, subject string, request []byte, answer *A) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	reply, err := conn.RequestWithContext(ctx, subject, request)
	if err != nil || len(reply.Data) == 0 {
		return err
	}
	var failure struct {
		Error *jetstream.APIError `json:"error"`
	}
	err = json.Unmarshal(reply.Data, &failure)
	if err != nil {
		return err
	}
	if failure.Error != nil {
		return failure.Error
	}
	return json.Unmarshal(reply.Data, answer)
}
