package httpserve

import (
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"testing/synctest"
)

func TestRequestsBeyondThoseWaitingAreRefusedAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var started, refused atomic.Int32
		release := make(chan struct{})
		handler := Throttle(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
			started.Add(1)
			<-release
		}))
		for range running + waiting + 5 {
			go func() {
				answer := httptest.NewRecorder()
				if handler.ServeHTTP(answer, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil)); answer.Code == http.StatusTooManyRequests {
					refused.Add(1)
				}
			}()
		}
		if synctest.Wait(); started.Load() != running || refused.Load() != 5 {
			t.Errorf("%d requests run and %d were refused", started.Load(), refused.Load())
		}
		close(release)
		if synctest.Wait(); started.Load() != running+waiting {
			t.Errorf("%d requests were answered", started.Load())
		}
	})
}
