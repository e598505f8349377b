package collector

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/internal/service/httpserve"
	"github.com/sketchtap/sketchtap/internal/service/metrics"
)

func (c *Collector) routes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /api/v1/{query}", c.queries())
	mux.Handle("GET /api/v1/events/{id}/capture", httpserve.Throttle(http.HandlerFunc(c.serveCapture)))
	mux.Handle("GET /metrics", httpserve.Throttle(metrics.Handler("sketchtap_", c.describe)))
	mux.Handle("GET /healthz", httpserve.Throttle(http.HandlerFunc(c.health)))
	mux.HandleFunc("GET /", c.page)
	return mux
}

func (c *Collector) answer(w http.ResponseWriter, r *http.Request) {
	kind, known := query.Lookup(r.PathValue("query"))
	if !known {
		fail(w, http.StatusNotFound, fmt.Errorf("there is no query %q", r.PathValue("query")))
		return
	}
	request, format, err := parseRequest(kind, r.URL.RawQuery)
	var answer query.Answer
	if err == nil {
		answer, err = c.runQuery(r.Context(), kind, request)
	}
	if err != nil {
		fail(w, http.StatusServiceUnavailable, err)
		return
	}
	w.Header().Set("Content-Type", format.MediaType())
	_ = render.Write(w, format, answer) // the client has gone
}

func (c *Collector) runQuery(ctx context.Context, kind query.Kind, request query.Request) (query.Answer, error) {
	done, err := c.store.AdmitQuery(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	return kind.Run(ctx, c.backends(ctx), request)
}

func parseRequest(kind query.Kind, rawQuery string) (request query.Request, format render.Format, err error) {
	values, err := url.ParseQuery(rawQuery)
	if err != nil {
		return request, "", &query.ParameterError{Name: "query string", Problem: err.Error()}
	}
	if format, values = render.AsJSON, query.Normalized(values); values.Has("format") {
		format, err = kind.ParseFormat(strings.ToLower(values.Get("format")))
		if err != nil {
			return request, "", err
		}
		values.Del("format")
	}
	request, err = kind.Parse(values, time.Now())
	return request, format, err
}

// fail answers with the status, or with 400 if the error is about a parameter.
func fail(w http.ResponseWriter, status int, err error) {
	failure := query.Failure{Error: err.Error()}
	if wrong, ok := errors.AsType[*query.ParameterError](err); ok {
		status, failure.Parameter = http.StatusBadRequest, wrong.Name
	}
	if wrong, ok := errors.AsType[*query.FilterError](err); ok {
		failure.Column = wrong.Mistake.Column
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(failure) // the client has gone
}

func (c *Collector) health(w http.ResponseWriter, r *http.Request) {
	_, err := c.store.Stats(r.Context())
	if c.diskFull.Load() {
		err = bus.ErrReadOnly
	} else if c.server != nil && c.server.writeFailed.Load() {
		err = errors.New("the store cannot write to its disk; see the log")
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}
