// Package client asks a collector over HTTP.
package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/export"
	"github.com/sketchtap/sketchtap/internal/service/access"
)

// Client asks a collector.
type Client struct {
	URL       string
	TokenFile string
	TLS       access.TLS
}

// Ask decodes the answer to the named query into answer, which is a pointer.
func (c Client) Ask(ctx context.Context, name string, parameters url.Values, answer query.Answer) error {
	body, err := c.get(ctx, name, parameters)
	if err != nil {
		return err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(answer); err != nil {
		return fmt.Errorf("%s does not answer as a sketchtap collector does: %w", c.URL, err)
	}
	return nil
}

// List asks for records, and passes each on as it arrives.
func (c Client) List(ctx context.Context, parameters url.Values) query.Listing {
	return func(visit func(*sum.Row) error) (sum.Listed, error) {
		body, err := c.get(ctx, "records", parameters)
		if err != nil {
			return sum.Listed{}, err
		}
		defer body.Close()
		return export.ReadJSON(body)(visit)
	}
}

// Capture copies an event's capture, as pcapng.
func (c Client) Capture(ctx context.Context, eventID string, to io.Writer) error {
	body, err := c.get(ctx, "events/"+url.PathEscape(eventID)+"/capture", nil)
	if err != nil {
		return err
	}
	defer body.Close()
	_, err = io.Copy(to, body)
	return err
}

// get returns the body of an answer that is no failure.
func (c Client) get(ctx context.Context, name string, parameters url.Values) (io.ReadCloser, error) {
	token, tokenErr := access.Reader.Token(c.TokenFile)
	secure, err := c.TLS.Client()
	if err := errors.Join(tokenErr, err); err != nil {
		return nil, err
	}
	base := strings.TrimSuffix(c.URL, "/")
	switch bare := !strings.Contains(base, "://"); {
	case bare && secure == nil:
		base = "http://" + base
	case bare:
		base = "https://" + base
	case secure != nil && !strings.HasPrefix(base, "https://"):
		return nil, fmt.Errorf("--url %s would not use the TLS files; it must start with https://", c.URL)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, base+"/api/v1/"+name+"?"+parameters.Encode(), nil)
	if err != nil {
		return nil, err
	}
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	client := http.Client{Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: secure, DisableKeepAlives: true}}
	response, err := client.Do(request)
	if err != nil {
		return nil, fmt.Errorf("cannot reach a collector's HTTP port at %s: %w", c.URL, errors.Unwrap(err))
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	var failure query.Failure
	if json.NewDecoder(response.Body).Decode(&failure) != nil || failure.Error == "" {
		return nil, fmt.Errorf("%s answers %s: is it a sketchtap collector?", c.URL, response.Status)
	}
	if failure.Parameter != "" {
		return nil, &query.ParameterError{Name: failure.Parameter, Problem: strings.TrimPrefix(failure.Error, (&query.ParameterError{Name: failure.Parameter}).Error())}
	}
	return nil, errors.New(failure.Error)
}
