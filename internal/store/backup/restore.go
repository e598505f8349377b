package backup

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sketchtap/sketchtap/internal/store"
)

// Restore makes a backup's streams on a server that has no store. If it fails, it removes those that it has made.
func Restore(ctx context.Context, conn *nats.Conn, in io.Reader, replicas int) (Summary, error) {
	existing, err := listStreams(ctx, conn)
	if err != nil {
		return Summary{}, err
	}
	if len(existing) > 0 {
		return Summary{}, fmt.Errorf("there is a store already, with the stream %s, and a restore never overwrites one", existing[0].Config.Name)
	}
	r := &restorer{ctx: ctx, conn: conn, replicas: replicas}
	summary, err := read(in, r)
	if err == nil {
		err = r.finishStream()
	}
	if err != nil {
		return Summary{}, errors.Join(err, r.undo())
	}
	return summary, nil
}

type restorer struct {
	ctx      context.Context
	conn     *nats.Conn
	replicas int
	made     []string
	subject  string // where the chunks of the last one go; empty if nowhere
}

func (r *restorer) stream(head streamHead) error {
	err := r.finishStream()
	if err != nil || store.HoldsIndex(head.name()) { // an index fits only the streams that it was made from
		return err
	}
	head.Config["num_replicas"] = json.RawMessage(strconv.Itoa(r.replicas))
	delete(head.Config, "placement")
	// A collector with a full disk lowers this to refuse Reports, which would refuse the stored ones too.
	delete(head.Config, "max_msg_size")
	request, _ := json.Marshal(head) // it was JSON just now
	var answer struct {
		Subject string `json:"deliver_subject"`
	}
	err = ask(r.ctx, r.conn, "$JS.API.STREAM.RESTORE."+head.name(), request, &answer)
	if err != nil {
		return fmt.Errorf("restore the stream %s: %w", head.name(), err)
	}
	r.made = append(r.made, head.name())
	r.subject = answer.Subject
	return nil
}

func (r *restorer) chunk(data []byte) error {
	if r.subject == "" {
		return nil
	}
	err := ask(r.ctx, r.conn, r.subject, data, &struct{}{})
	if err != nil {
		return fmt.Errorf("restore the stream %s: %w", r.made[len(r.made)-1], err)
	}
	return nil
}

// finishStream sends the empty chunk that ends a snapshot.
func (r *restorer) finishStream() error {
	err := r.chunk(nil)
	r.subject = ""
	return err
}

func (r *restorer) undo() error {
	r.ctx = context.WithoutCancel(r.ctx)
	_ = r.finishStream() // the server keeps what it has of a stream that is cut short
	js, err := jetstream.New(r.conn)
	if err != nil {
		return err
	}
	var left error
	for _, name := range r.made {
		err := js.DeleteStream(r.ctx, name)
		if err != nil && !errors.Is(err, jetstream.ErrStreamNotFound) {
			left = errors.Join(left, fmt.Errorf("the stream %s is left, and must be deleted: %w", name, err))
		}
	}
	return left
}
