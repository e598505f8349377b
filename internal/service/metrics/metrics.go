// Package metrics serves Prometheus metrics that are read at the moment of a scrape, so that
// nothing on the packet path knows of them.
package metrics

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// Page takes the metrics of one scrape.
type Page struct {
	out            chan<- prometheus.Metric
	prefix         string
	labels, values []string
}

// With returns a page that adds a label to each metric.
func (p Page) With(label, value string) Page {
	p.labels = append(slices.Clip(p.labels), label)
	p.values = append(slices.Clip(p.values), strings.ToValidUTF8(value, "\uFFFD"))
	return p
}

func (p Page) add(name, help string, kind prometheus.ValueType, value float64) {
	p.out <- prometheus.MustNewConstMetric(prometheus.NewDesc(p.prefix+name, help, p.labels, nil), kind, value, p.values...)
}

// Counter adds a count that only grows.
func (p Page) Counter(name, help string, value uint64) {
	p.add(name, help, prometheus.CounterValue, float64(value))
}

// Seconds adds a time that only grows.
func (p Page) Seconds(name, help string, value time.Duration) {
	p.add(name, help, prometheus.CounterValue, value.Seconds())
}

// Gauge adds a value that may fall.
func (p Page) Gauge(name, help string, value float64) {
	p.add(name, help, prometheus.GaugeValue, value)
}

// Flag adds a gauge of 1 or 0.
func (p Page) Flag(name, help string, value bool) {
	p.Gauge(name, help, map[bool]float64{true: 1}[value])
}

type source struct {
	prefix   string
	describe func(Page)
}

// Describe sends nothing, which lets the set of metrics vary.
func (source) Describe(chan<- *prometheus.Desc) {}

func (s source) Collect(out chan<- prometheus.Metric) { s.describe(Page{out: out, prefix: s.prefix}) }

// Handler serves what describe adds, beside the metrics of the process and the Go runtime.
func Handler(prefix string, describe func(Page)) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(source{prefix, describe}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4, ErrorHandling: promhttp.ContinueOnError})
}
