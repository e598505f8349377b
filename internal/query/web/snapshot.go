package web

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

// maxAddresses bounds the addresses and prefixes whose flows a snapshot holds.
const maxAddresses = 200

// maxPoints keeps the file small.
const maxPoints = 60

// snapshot asks every question that the page's views can, as static/views.js and traffic.js spell them.
type snapshot struct {
	backends  query.Backends
	request   query.Request
	answers   map[string]json.RawMessage
	csv       map[string]string
	addresses []string
}

// Snapshot returns the page as one file, with its answers inside.
func Snapshot(ctx context.Context, backends query.Backends, request query.Request, files []string) ([]byte, error) {
	s := &snapshot{backends: backends, request: request, answers: map[string]json.RawMessage{}, csv: map[string]string{}}
	questions := []string{"summary?top=0", "spreaders?top=20", "victims?top=20", "timeline?", "agents?", "sizes?", "entropy?", "paths?", "events?"}
	directory := backends.Directory.Indexed()
	// A collector's page always offers direction, since agents may bring their prefixes later.
	groups := slices.DeleteFunc(dimensions(directory), func(name string) bool { return name == "direction" && !directory.TellsDirection() })
	for _, by := range []string{"packets", "bytes"} {
		for _, group := range groups {
			rest := "?by=" + by + "&group=" + group
			questions = append(questions, "top"+rest+"&top=25", "changes"+rest+"&top=25", "series"+rest+"&top=10")
		}
		for _, group := range []string{"dst", "sport", "flags", "port"} {
			questions = append(questions, "top?by="+by+"&group="+group+"&top=5")
		}
		for _, rest := range []string{"false&side=src", "false&side=dst", "true&side=src", "true&side=dst"} {
			questions = append(questions, "prefixes?by="+by+"&discounted="+rest+"&threshold=0.01")
		}
	}
	for _, group := range []string{"host", "name", "tap"} {
		questions = append(questions, "usage?group="+group+"&percentile=95&points=375&top=25")
	}
	for _, question := range questions {
		if err := s.ask(ctx, question); err != nil {
			return nil, err
		}
	}
	if len(request.Filter.Prefix) > 0 { // a second prefix would widen the filter
		s.addresses = nil
	}
	for _, address := range slices.Clone(s.addresses[:min(len(s.addresses), maxAddresses)]) {
		if err := s.ask(ctx, "top?by=packets&group=flow&prefix="+address+"&top=25"); err != nil {
			return nil, err
		}
		if strings.Contains(address, "/") { // a prefix's few latest records would say little
			continue
		}
		if err := s.ask(ctx, "records?newest-first=true&prefix="+address+"&top=25"); err != nil {
			return nil, err
		}
	}
	return page(setup{Files: files, Filter: request.Filtered, Dimensions: groups, Answers: s.answers, CSV: s.csv})
}

func (s *snapshot) ask(ctx context.Context, question string) error {
	name, parameters, _ := strings.Cut(question, "?")
	kind, _ := query.Lookup(name)
	values, _ := url.ParseQuery(parameters) // they are ours
	request, err := kind.Parse(values, time.Now())
	if err != nil {
		return err
	}
	request.Scope, request.Base, request.Source = s.request.Scope, s.request.Base, s.request.Source
	drilled := request.Filter.Prefix
	if request.Filter, request.Points = s.request.Filter, maxPoints; drilled != nil {
		request.Filter.Prefix = drilled
	}
	answer, err := kind.Run(ctx, s.backends, request)
	usage, isUsage := answer.(query.Usage)
	if isUsage && err == nil && usage.Source != query.FromAccounts && s.request.Filtered != "" {
		err = &query.ParameterError{Name: "filter", Problem: "it leaves out records that usage would need; add --account, or drop the filter"}
	}
	if errors.As(err, new(*query.ParameterError)) { // such as ports, under --key src
		s.answers[question], err = json.Marshal(query.Failure{Error: err.Error()})
		return err
	} else if err != nil {
		return err
	}
	s.noteAddresses(answer)
	var csv strings.Builder
	s.answers[question], err = json.Marshal(answer)
	err = errors.Join(err, render.Write(&csv, render.AsCSV, answer))
	s.csv[question] = csv.String()
	return err
}

func (s *snapshot) noteAddresses(answer query.Answer) {
	found := map[string]bool{}
	switch answer := answer.(type) {
	case query.Top:
		for _, flow := range answer.Top {
			found[flow.Src], found[flow.Dst] = true, true
		}
	case query.Hosts:
		for _, host := range answer.Hosts {
			found[host.Addr] = true
		}
	case query.Prefixes:
		for _, prefix := range answer.Prefixes {
			found[prefix.Prefix] = true
		}
	}
	for _, address := range slices.Sorted(maps.Keys(found)) {
		if address != "" && !slices.Contains(s.addresses, address) {
			s.addresses = append(s.addresses, address)
		}
	}
}
