package collector

import (
	"errors"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/protocol/exchange"
	"github.com/sketchtap/sketchtap/internal/protocol/subflows"
	"github.com/sketchtap/sketchtap/internal/service/access"
)

// agentSubjects are all that an agent may send to.
var agentSubjects = []string{bus.HelloSubject, bus.ReportSubjects, bus.EventSubjects, bus.CaptureSubjects, exchange.Subject, subflows.OpenSubject, subflows.StreamSubject}

const agentsAccount = "agents"

// admission lets the collector itself and agents onto the embedded bus.
//
// Agents get an account of their own. Permissions alone would not do: a request may name any
// subject for its reply, and the store would then send to that with its own rights.
type admission struct {
	keys     *access.Keyring
	ownToken string
	opened   chan struct{} // the server listens a moment before that, and a refusal would end an agent
	agents   *server.Account
}

func (a *admission) open(s *server.Server) error {
	defer close(a.opened)
	agents, err := s.RegisterAccount(agentsAccount)
	if err != nil {
		return err
	}
	for _, subject := range agentSubjects {
		err = errors.Join(err, s.GlobalAccount().AddServiceExport(subject, []*server.Account{agents}),
			agents.AddServiceImport(s.GlobalAccount(), subject, subject))
	}
	a.agents = agents
	return err
}

// Check implements server.Authentication.
func (a *admission) Check(client server.ClientAuthentication) bool {
	<-a.opened
	token, agents := client.GetOpts().Token, a.agents
	if !access.Matches(token, a.keys.Keys().Token) || agents == nil {
		return access.Matches(token, a.ownToken)
	}
	client.RegisterUser(&server.User{Username: "agent", Account: agents, Permissions: &server.Permissions{
		Publish:   &server.SubjectPermission{Allow: agentSubjects},
		Subscribe: &server.SubjectPermission{Allow: []string{"_INBOX.>"}},
	}})
	return true
}
