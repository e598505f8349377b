package httpserve

import (
	"fmt"
	"net/http"

	"golang.org/x/time/rate"
)

// Limits on requests. A page that is open makes about two a second.
const (
	perSecond = 200
	Burst     = 1000
	running   = 8   // each may hold merged Reports
	waiting   = 256 // for a turn among those
)

// Throttle gives a handler limits of its own, so that a flood of requests for it starves no other.
func Throttle(next http.Handler) http.Handler {
	arrivals, admitted, turns := rate.NewLimiter(perSecond, Burst), make(chan struct{}, running+waiting), make(chan struct{}, running)
	tooMany := func(w http.ResponseWriter, format string, limit int) {
		w.Header().Set("Retry-After", "1")
		refuse(w, http.StatusTooManyRequests, fmt.Sprintf(format, limit))
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !arrivals.Allow() {
			tooMany(w, "requests come faster than the limit of %d a second", perSecond)
			return
		}
		select {
		case admitted <- struct{}{}:
			defer func() { <-admitted }()
		default:
			tooMany(w, "%d requests are waiting already", waiting)
			return
		}
		select {
		case turns <- struct{}{}:
			defer func() { <-turns }()
			next.ServeHTTP(w, r)
		case <-r.Context().Done():
		}
	})
}
