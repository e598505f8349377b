package bus

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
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
	// Earlier says that the profile is of spooled Reports, and no longer the agent's.
	Earlier bool `json:"earlier,omitempty"`
	// Accounts are the prefixes of its --account.
	Accounts []netip.Prefix `json:"accounts,omitempty"`
}

// Welcome is the collector's answer.
type Welcome struct {
	Refusal string `json:"refusal,omitempty"`
	Failure string `json:"failure,omitempty"` // the collector's own, which may pass
	Time    int64  `json:"time,omitempty"`    // its clock, in Unix nanoseconds
	// Spread is the time after an epoch's end over which live agents should space their Reports.
	Spread time.Duration `json:"spread,omitempty"`
}

func (h Hello) say(ctx context.Context, conn *nats.Conn) (answer Welcome, err error) {
	request, err := json.Marshal(h)
	if err != nil {
		return answer, err
	}
	reply, err := conn.RequestWithContext(ctx, HelloSubject, request)
	if err != nil {
		return answer, fmt.Errorf("no collector answers on the bus: %w", err)
	}
	switch err := json.Unmarshal(reply.Data, &answer); {
	case err != nil:
		return answer, fmt.Errorf("the collector's answer: %w", err)
	case answer.Refusal != "":
		return answer, fmt.Errorf("%w: %s", ErrRefused, answer.Refusal)
	case answer.Failure != "":
		return answer, errors.New(answer.Failure)
	}
	return answer, nil
}

// Greet answers agents' hellos with what admit returns for each valid one.
func Greet(conn *nats.Conn, admit func(Hello) Welcome) (*nats.Subscription, error) {
	return conn.QueueSubscribe(HelloSubject, CollectorGroup, func(request *nats.Msg) {
		var hello Hello
		var answer Welcome
		if err := errors.Join(json.Unmarshal(request.Data, &hello), hello.Profile.Check()); err != nil {
			answer.Refusal = err.Error()
		} else if len(hello.Agent) > report.MaxNameLength {
			answer.Refusal = fmt.Sprintf("its name is above the limit of %d bytes", report.MaxNameLength)
		} else {
			answer = admit(hello)
		}
		answer.Time = time.Now().UnixNano()
		if reply, err := json.Marshal(answer); err == nil {
			_ = request.Respond(reply) // the agent asks again
		}
	})
}
