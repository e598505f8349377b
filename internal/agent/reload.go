package agent

import (
	"context"
	"errors"

	"github.com/sketchtap/sketchtap/internal/service/access"
)

func (a *agent) readKeys() (err error) {
	c := &a.config
	if c.Collector.IsSet() {
		c.Collector.Keys, err = c.Collector.ReadKeys()
		if err != nil {
			return err
		}
	}
	if c.Metrics.Address == "" {
		return nil
	}
	var files access.TLS
	if c.MetricsTLS {
		files = c.Collector.TLS
	}
	c.Metrics.Keys, err = access.NewKeyring(access.Reader, c.Metrics.TokenFile, files.Server)
	return err
}

func (a *agent) reloadWhenAsked(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-a.config.Reloads:
			_ = a.reloads.Run(a.reload) // it logs the error
		}
	}
}

// reload changes nothing unless all is right. The workers go on meanwhile.
func (a *agent) reload() error {
	fresh, err := a.config.Reread()
	if err != nil {
		return err
	}
	config := a.config
	config.Detection = fresh.Detection
	config.Directory = fresh.Directory
	rules, err := config.rules()
	if err != nil {
		return err
	}
	if rules != nil && a.detection == nil {
		return errors.New("an agent that started without rules takes no samples for them, so its first rule needs a restart")
	}
	busKeys, err := config.Collector.Keys.Reread()
	if err != nil {
		return err
	}
	metricsKeys, err := config.Metrics.Keys.Reread()
	if err != nil {
		return err
	}

	config.Collector.Keys.Use(busKeys)
	config.Metrics.Keys.Use(metricsKeys)
	for _, in := range a.inputs {
		if in.detector != nil {
			in.detector.Reload(rules)
		}
	}
	return nil
}
