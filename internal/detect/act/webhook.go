package act

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"
)

const (
	webhookTimeout = 5 * time.Second
	attempts       = 4
	firstPause     = 500 * time.Millisecond // and twice as long each time
)

// No message has the URL, which often holds a secret.
func checkWebhook(address string) error {
	if parsed, err := url.Parse(address); address != "" && (err != nil || parsed.Host == "" || parsed.Scheme != "http" && parsed.Scheme != "https") {
		return errors.New("--webhook is not a URL that starts with http:// or https://")
	}
	return nil
}

func webhook(address string) func(context.Context, []byte) error {
	client := &http.Client{Timeout: webhookTimeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	return func(ctx context.Context, event []byte) error {
		for attempt := 1; ; attempt++ {
			again, err := post(ctx, client, address, event)
			if !again || attempt == attempts {
				return err
			}
			select {
			case <-ctx.Done():
				return err
			case <-time.After(firstPause << (attempt - 1)):
			}
		}
	}
}

func post(ctx context.Context, client *http.Client, address string, event []byte) (again bool, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, address, bytes.NewReader(event))
	if err != nil {
		return false, errors.Unwrap(err)
	}
	request.Header.Set("Content-Type", "application/json")
	request.Close = true
	response, err := client.Do(request)
	if err != nil {
		return true, errors.Unwrap(err)
	}
	defer response.Body.Close()
	status := response.StatusCode
	if status/100 == 2 {
		return false, nil
	}
	return status/100 == 5 || status == http.StatusTooManyRequests || status == http.StatusRequestTimeout, fmt.Errorf("it answers with status %d", status)
}
