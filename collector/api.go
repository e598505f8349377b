package collector

import (
	"encoding/json"
	"net/http"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
)

func (c *Collector) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /api/v1/summary", c.answer)
	return mux
}

func (c *Collector) answer(w http.ResponseWriter, r *http.Request) {
	request, err := query.ParseRequest(r.URL.Query(), time.Now())
	if err != nil {
		fail(w, http.StatusBadRequest, err)
		return
	}
	view, err := c.store.View(r.Context(), request.Scope)
	if err != nil {
		fail(w, http.StatusServiceUnavailable, err)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(view.Summary(request.Top)) // the client has gone
}

func fail(w http.ResponseWriter, status int, err error) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(query.Failure{Error: err.Error()}) // the client has gone
}
