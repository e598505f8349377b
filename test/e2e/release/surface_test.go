package release_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// addJSON adds the path and the type of every value in a document.
func (s surface) addJSON(path string, raw json.RawMessage) {
	var fields map[string]json.RawMessage
	var items []json.RawMessage
	kind := "number"
	switch raw = json.RawMessage(strings.TrimSpace(string(raw))); raw[0] {
	case '{':
		kind = "object"
		testbed.Check(json.Unmarshal(raw, &fields))
	case '[':
		kind = "array"
		testbed.Check(json.Unmarshal(raw, &items))
	case '"':
		kind = "string"
	case 't', 'f':
		kind = "boolean"
	case 'n':
		return
	}
	s["the JSON "+kind+" "+path] = true
	for name, value := range fields {
		s.addJSON(path+"."+name, value)
	}
	for _, item := range items {
		s.addJSON(path+"[]", item)
	}
}

var (
	metricType = regexp.MustCompile(`(?m)^# TYPE (sketchtap_\w+) (\w+)$`)
	series     = regexp.MustCompile(`(?m)^(sketchtap_\w+)\{(.*)\} `)
	label      = regexp.MustCompile(`(\w+)="((?:[^"\\]|\\.)*)"`)
)

func (s surface) addMetrics(page string) {
	for _, match := range metricType.FindAllStringSubmatch(page, -1) {
		s["the "+match[2]+" "+match[1]] = true
	}
	for _, match := range series.FindAllStringSubmatch(page, -1) {
		for _, pair := range label.FindAllStringSubmatch(match[2], -1) {
			if s["the label "+pair[1]+" of "+match[1]] = true; slices.Contains([]string{"cause", "outcome", "store", "protocol"}, pair[1]) {
				s["the label "+pair[0]+" of "+match[1]] = true
			}
		}
	}
}

// addRoute adds a route with its status, and whatever its body offers.
func (s surface) addRoute(t *testing.T, server, base, route string) {
	status, body := rig.Fetch(t, http.DefaultClient, base+route)
	s[fmt.Sprintf("status %d of the %s's %s", status, server, route)] = true
	switch {
	case route == "/metrics":
		s.addMetrics(body)
	case strings.HasSuffix(route, "format=csv"):
		for table := range strings.SplitSeq(body, "\n\n") {
			header, _, _ := strings.Cut(table, "\n")
			for i, column := range strings.Split(header, ",") {
				s[fmt.Sprintf("column %d, %s, of %s", i+1, column, route)] = true
			}
		}
	case strings.HasPrefix(route, "/api/"):
		s.addJSON(route, json.RawMessage(body))
	}
}
