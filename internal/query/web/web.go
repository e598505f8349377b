// Package web is the page that a collector serves, and that `analyze --html` writes as one file.
package web

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

//go:embed static
var static embed.FS

// scripts are joined in this order. They share one scope, so the page needs no build step.
var scripts = []string{"types.js", "dom.js", "state.js", "charts.js", "stack.js", "sankey.js", "tables.js", "cards.js", "traffic.js", "records.js", "usage.js", "paths.js", "events.js", "views.js", "app.js"}

func read(name string) string {
	data, _ := static.ReadFile("static/" + name) // embedded, and the tests load the page
	return string(data)
}

var script = sync.OnceValue(func() string {
	var joined strings.Builder
	for _, name := range scripts {
		joined.WriteString(read(name))
	}
	return "'use strict';\n" + joined.String()
})

// policy lets only the page's own script and styles run, and lets it reach only its own server.
var policy = sync.OnceValue(func() string {
	hash := func(text string) string {
		digest := sha256.Sum256([]byte(text))
		return "'sha256-" + base64.StdEncoding.EncodeToString(digest[:]) + "'"
	}
	return fmt.Sprintf("default-src 'none'; script-src %s; style-src %s; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
		hash(script()), hash(read("style.css")))
})

// setup is what the script is told about where it runs.
type setup struct {
	Bus        string   `json:"bus,omitempty"`
	Sources    []string `json:"sources"`
	Dimensions []string `json:"dimensions"`
	// CSV has the answers again, for a file's buttons.
	CSV     map[string]string          `json:"csv,omitempty"`
	Files   []string                   `json:"files,omitempty"`
	Filter  string                     `json:"filter,omitempty"`
	Answers map[string]json.RawMessage `json:"answers,omitempty"`
}

// dimensions are those that the page offers.
func dimensions(d traffic.Directory) []string {
	return slices.DeleteFunc(slices.Clone(traffic.Dimensions), func(name string) bool {
		return name == "dport" || strings.HasSuffix(name, "-as") && d.AS == nil || strings.HasSuffix(name, "-country") && d.Country == nil
	})
}

func page(s setup) ([]byte, error) {
	data, err := json.Marshal(s) // escapes <, so no text can end the element
	if err != nil {
		return nil, err
	}
	var out bytes.Buffer
	_, err = strings.NewReplacer("{{policy}}", policy(), "{{style}}", read("style.css"), "{{setup}}", string(data), "{{script}}", script()).
		WriteString(&out, read("index.html"))
	return out.Bytes(), err
}

// Handler serves the page at /. Its empty state tells agents to connect to bus.
func Handler(bus string, d traffic.Directory) http.Handler {
	html, _ := page(setup{Bus: bus, Sources: query.Sources, Dimensions: dimensions(d)}) // strings always encode
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/" {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		w.Header().Set("Content-Security-Policy", policy()+"; frame-ancestors 'none'")
		_, _ = w.Write(html) // the client has gone
	})
}
