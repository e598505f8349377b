package act

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strconv"
	"time"
)

const webhookTimeout = 5 * time.Second

// webhookTarget takes a Config that has passed Check.
func webhookTarget(config Config) target {
	client := &http.Client{Timeout: webhookTimeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	to, _ := config.endpoint()
	send := func(ctx context.Context, call *Call) error { return post(ctx, client, to, call) }
	t := target{name: "webhook", identity: receiverOf(config.Webhook), send: send}
	if config.WebhookFormat == AsAlertmanager {
		t.repeat = alertRepeat
	}
	return t
}

// receiverOf tells apart the receivers that a loopback address leads to on different hosts.
func receiverOf(address string) string {
	parsed, err := url.Parse(address)
	if err != nil {
		return address
	}
	addr, _ := netip.ParseAddr(parsed.Hostname()) // a name gives an address that is not loopback
	if parsed.Hostname() != "localhost" && !addr.IsLoopback() {
		return address
	}
	host, _ := os.Hostname()
	return host + " " + address
}

func post(ctx context.Context, client *http.Client, to *endpoint, call *Call) error {
	request, err := to.request(ctx, call)
	if err != nil {
		return &Refusal{Cause: to.conceal(err), Final: true}
	}
	response, err := client.Do(request)
	failure, _ := errors.AsType[*net.OpError](err)
	if failure != nil && failure.Op == "dial" {
		return &Refusal{Cause: to.conceal(failure)}
	}
	if err != nil {
		return to.conceal(err)
	}
	defer response.Body.Close()
	return outcomeOf(response)
}

func outcomeOf(response *http.Response) error {
	status := response.StatusCode
	cause := fmt.Errorf("it answers with status %d", status)
	switch {
	case status/100 == 2:
		return nil
	case status == http.StatusGatewayTimeout: // the receiver behind the gateway may have taken the call
		return cause
	case status/100 == 5 || status == http.StatusTooManyRequests || status == http.StatusRequestTimeout:
		return &Refusal{Cause: cause, RetryAfter: retryAfter(response.Header.Get("Retry-After"), time.Now())}
	default:
		return &Refusal{Cause: cause, Final: true}
	}
}

// retryAfter reads seconds or a date, and gives zero for anything else.
func retryAfter(header string, now time.Time) time.Duration {
	seconds, err := strconv.ParseUint(header, 10, 32)
	if err == nil {
		return time.Duration(seconds) * time.Second
	}
	date, err := http.ParseTime(header)
	if err != nil {
		return 0
	}
	return max(0, date.Sub(now))
}
