package collector

import (
	"context"
	"errors"
	"net/http"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/export"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/internal/service/httpserve"
)

// queries keeps exports of records apart from other answers, so that their readers hold up no query.
func (c *Collector) queries() http.Handler {
	answers := httpserve.Throttle(http.HandlerFunc(c.answer))
	streams := httpserve.Streams(http.HandlerFunc(c.exportRecords))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _, isExport := parseExport(r)
		if isExport {
			streams.ServeHTTP(w, r)
		} else {
			answers.ServeHTTP(w, r)
		}
	})
}

// parseExport leaves tables, short lists in JSON and wrong requests to be answered like any other query.
func parseExport(r *http.Request) (request query.Request, format render.Format, isExport bool) {
	kind, _ := query.Lookup(r.PathValue("query"))
	if !kind.Streams() {
		return request, format, false
	}
	request, format, err := parseRequest(kind, r.URL.RawQuery)
	isShort := format == render.AsTable || format == render.AsJSON && request.Top <= query.TableRows
	return request, format, err == nil && !isShort
}

func (c *Collector) exportRecords(w http.ResponseWriter, r *http.Request) {
	request, format, _ := parseExport(r)
	list, err := c.planExport(r.Context(), request)
	if err == nil {
		w.Header().Set("Content-Type", format.MediaType())
		_, err = export.Write(w, format, list)
	}
	if errors.As(err, new(*export.BrokenError)) {
		c.log.Warn("an export of records failed", "reader", r.RemoteAddr, "cause", err)
		_ = http.NewResponseController(w).Flush() // the reader may have gone
		// The status has been sent, so only a broken connection tells every client that the body is not whole.
		panic(http.ErrAbortHandler)
	}
	if err != nil {
		fail(w, http.StatusServiceUnavailable, err)
	}
}

// planExport takes a query's turn only for as long as it needs merged samples.
func (c *Collector) planExport(ctx context.Context, request query.Request) (query.Listing, error) {
	done, err := c.store.AdmitQuery(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	return query.List(ctx, c.backends(ctx), request)
}
