// Package client asks a collector over HTTP.
package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/sketchtap/sketchtap/internal/query"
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
	token, tokenErr := access.Reader.Token(c.TokenFile)
	secure, err := c.TLS.Client()
	if err := errors.Join(tokenErr, err); err != nil {
		return err
	}
	base := strings.TrimSuffix(c.URL, "/")
	switch bare := !strings.Contains(base, "://"); {
	case bare && secure == nil:
		base = "http://" + base
	case bare:
		base = "https://" + base
	case secure != nil && !strings.HasPrefix(base, "https://"):
		return fmt.Errorf("--url %s would not use the TLS files; it must start with https://", c.URL)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, base+"/api/v1/"+name+"?"+parameters.Encode(), nil)
	if err != nil {
		return err
	}
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	client := http.Client{Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: secure, DisableKeepAlives: true}}
	response, err := client.Do(request)
	if err != nil {
		return fmt.Errorf("cannot reach a collector's HTTP port at %s: %w", c.URL, errors.Unwrap(err))
	}
	defer response.Body.Close()
	decoder := json.NewDecoder(response.Body)
	if response.StatusCode != http.StatusOK {
		var failure query.Failure
		if decoder.Decode(&failure) != nil || failure.Error == "" {
			return fmt.Errorf("%s answers %s: is it a sketchtap collector?", c.URL, response.Status)
		}
		if failure.Parameter != "" {
			return &query.ParameterError{Name: failure.Parameter, Problem: strings.TrimPrefix(failure.Error, (&query.ParameterError{Name: failure.Parameter}).Error())}
		}
		return errors.New(failure.Error)
	}
	if err := decoder.Decode(answer); err != nil {
		return fmt.Errorf("%s does not answer as a sketchtap collector does: %w", c.URL, err)
	}
	return nil
}
