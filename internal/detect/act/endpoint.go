package act

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"
)

// alertsPath is where Alertmanager takes alerts.
const alertsPath = "/api/v2/alerts"

// endpoint says how a webhook is called. Its URL and its headers often hold secrets, so no error shows them.
type endpoint struct {
	url     *url.URL
	format  string
	headers http.Header
}

// endpoint returns nil if there is no webhook.
func (c Config) endpoint() (*endpoint, error) {
	isPlain := c.WebhookFormat == "" || c.WebhookFormat == AsJSON
	switch {
	case !isPlain && !slices.Contains(Formats, c.WebhookFormat):
		return nil, errors.New("--webhook-format is not json, slack or alertmanager")
	case c.Webhook == "" && (!isPlain || len(c.WebhookHeaders) > 0):
		return nil, errors.New("--webhook-format and --webhook-header need --webhook")
	case c.Webhook == "":
		return nil, nil
	}
	parsed, err := url.Parse(c.Webhook)
	if err != nil || parsed.Host == "" || parsed.Scheme != "http" && parsed.Scheme != "https" {
		return nil, errors.New("--webhook is not a URL that starts with http:// or https://")
	}
	if c.WebhookFormat == AsAlertmanager && strings.Trim(parsed.Path, "/") == "" {
		parsed.Path = alertsPath
	}
	headers, err := parseHeaders(c.WebhookHeaders)
	if err != nil {
		return nil, err
	}
	return &endpoint{url: parsed, format: c.WebhookFormat, headers: headers}, nil
}

// headerLine has RFC 9110's token as the name, and no control character in the value.
var headerLine = regexp.MustCompile("^([\\w!#$%&'*+.^`|~-]+):([^\\x00-\\x08\\x0A-\\x1F\\x7F]*)$")

func parseHeaders(lines []string) (http.Header, error) {
	headers := http.Header{}
	for i, line := range lines {
		parts := headerLine.FindStringSubmatch(strings.TrimSpace(line))
		if parts == nil || strings.TrimSpace(parts[2]) == "" {
			return nil, fmt.Errorf("--webhook-header number %d is not one line of the form 'Name: value'", i+1)
		}
		name := http.CanonicalHeaderKey(parts[1])
		if slices.Contains([]string{"Content-Length", "Transfer-Encoding", "Connection"}, name) {
			return nil, fmt.Errorf("--webhook-header cannot set %s", name)
		}
		headers.Add(name, strings.TrimSpace(parts[2]))
	}
	if headers.Get("Content-Type") == "" {
		headers.Set("Content-Type", "application/json")
	}
	return headers, nil
}

func (to *endpoint) body(call *Call) ([]byte, error) {
	switch to.format {
	case AsSlack:
		return slackBody(&call.Event)
	case AsAlertmanager:
		return alertmanagerBody(&call.Event, time.Now())
	}
	return call.JSON(), nil
}

func (to *endpoint) request(ctx context.Context, call *Call) (*http.Request, error) {
	body, err := to.body(call)
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, to.url.String(), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header = to.headers.Clone()
	if host := to.headers.Get("Host"); host != "" {
		request.Host = host
	}
	request.Close = true
	return request, nil
}

// quoted is how net/http shows what a server has sent, which may echo the request.
var quoted = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)

// conceal takes the URL out of an error. Some services have the secret in the host's name.
func (to *endpoint) conceal(err error) error {
	if ofURL, ok := errors.AsType[*url.Error](err); ok {
		err = ofURL.Err
	}
	text := quoted.ReplaceAllString(err.Error(), "(hidden)")
	host := regexp.MustCompile(`(?i)\b` + regexp.QuoteMeta(to.url.Hostname()) + `\b`)
	return errors.New(host.ReplaceAllString(text, "(its host)"))
}
