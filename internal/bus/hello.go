package bus

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sketchtap/sketchtap/report"
)

// ErrRefused is wrapped by the error for an agent that the collector will not take. Trying
// again does not help.
var ErrRefused = errors.New("the collector refuses this agent")

// Hello is what an agent says before its first Report.
type Hello struct {
	Agent   string         `json:"agent"`
	Profile report.Profile `json:"profile"`
}

type welcome struct {
	Refusal string `json:"refusal,omitempty"`
	Failure string `json:"failure,omitempty"` // the collector's own, which may pass
	Time    int64  `json:"time,omitempty"`    // the collector's, in Unix nanoseconds
}

func (h Hello) say(ctx context.Context, conn *nats.Conn) (collectorTime int64, err error) {
	request, err := json.Marshal(h)
	if err != nil {
		return 0, err
	}
	reply, err := conn.RequestWithContext(ctx, HelloSubject, request)
	if err != nil {
		return 0, fmt.Errorf("no collector answers on the bus: %w", err)
	}
	var answer welcome
	switch err := json.Unmarshal(reply.Data, &answer); {
	case err != nil:
		return 0, fmt.Errorf("the collector's answer: %w", err)
	case answer.Refusal != "":
		return 0, fmt.Errorf("%w: %s", ErrRefused, answer.Refusal)
	case answer.Failure != "":
		return 0, errors.New(answer.Failure)
	}
	return answer.Time, nil
}

// Greet answers agents' hellos. admit returns a refusal, which is final, or an error, which is not.
func Greet(conn *nats.Conn, admit func(Hello) (refusal string, err error)) (*nats.Subscription, error) {
	return conn.QueueSubscribe(HelloSubject, CollectorGroup, func(request *nats.Msg) {
		var hello Hello
		answer := welcome{Time: time.Now().UnixNano()}
		if err := errors.Join(json.Unmarshal(request.Data, &hello), hello.Profile.Check()); err != nil {
			answer.Refusal = err.Error()
		} else if len(hello.Agent) > report.MaxNameLength {
			answer.Refusal = fmt.Sprintf("its name is above the limit of %d bytes", report.MaxNameLength)
		} else if answer.Refusal, err = admit(hello); err != nil {
			answer.Failure = err.Error()
		}
		if reply, err := json.Marshal(answer); err == nil {
			_ = request.Respond(reply) // the agent asks again
		}
	})
}
