package query

import (
	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/estimate/distinct"
	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/paths"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
)

// The answers that come straight from the estimators. This package gives them their tables.
type (
	// Top is the answer of the query top.
	Top sum.Top
	// Prefixes is the answer of the query prefixes.
	Prefixes sum.Prefixes
	// Hosts is the answer of the queries spreaders and victims.
	Hosts distinct.Hosts
	// Sizes is the answer of the query sizes.
	Sizes distinct.Sizes
	// Entropy is the answer of the query entropy.
	Entropy distinct.Entropy
	// Interfaces is the answer of the query interfaces.
	Interfaces estimate.Interfaces
	// Series is the answer of the query series.
	Series sum.Series
	// Paths is the answer of the query paths.
	Paths paths.Paths
	// Changes is the answer of the query changes.
	Changes sum.Changes
)

func entropyOf(e distinct.Entropy) Entropy {
	if e.NoData {
		e.Bits, e.Normalized = interval.Unknown, interval.Unknown
	}
	return Entropy(e)
}

// Failure is the body of an HTTP error.
type Failure struct {
	Error string `json:"error"`
	// Parameter names the one that is wrong, in an answer of status 400.
	Parameter string `json:"parameter,omitempty"`
	// Column is where a filter goes wrong, in characters from 1.
	Column int `json:"column,omitempty"`
}
