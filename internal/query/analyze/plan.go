package analyze

import (
	"net/netip"
	"slices"

	"github.com/sketchtap/sketchtap/dataplane/pcapfile"
	"github.com/sketchtap/sketchtap/internal/estimate"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/record"
)

// Sums says which records to keep. A full count has all of them anyway.
type Sums struct {
	// Scopes have records of their own, so that one's length does not thin another. The first also serves its parts.
	Scopes []query.Scope
	Wants  []record.Want // at most one of each Kind
	// EachFile also keeps each file's own records, for the first scope.
	EachFile bool
}

// withoutSums are the queries that read no records.
var withoutSums = []string{"spreaders", "victims", "sizes", "entropy", "events", "agents", "interfaces"}

// Prepare sets what must be kept to answer a request, and to draw the web page if page is set.
func (c *Config) Prepare(kind query.Kind, request query.Request, page bool) {
	asks := func(name string) bool { return page || kind.Name == name }
	c.Scopes = []query.Scope{request.Scope}
	c.Sums = Sums{Scopes: []query.Scope{request.Scope}, Wants: wantsOf(kind, request, page, len(c.Measure.Accounts()) > 0), EachFile: kind.Name == "flow"}
	c.Details = asks("series") || asks("records") || asks("usage") || kind.Name == "thresholds" || request.NeedsPackets() || request.DependsOnTime()

	base, hasBase := request.Baseline()
	c.OverTime = asks("changes") && !hasBase || c.Exact && kind.Name == "timeline" || !c.Exact && kind.Name == "thresholds"
	if asks("changes") && hasBase {
		if base.To == request.Scope.From { // the epoch on the border belongs to the later range
			base.To -= base.To % int64(c.Measure.Profile.Epoch)
		}
		c.Scopes, c.Sums.Scopes = append(c.Scopes, base), append(c.Sums.Scopes, base)
	}
	past, hasPast := request.Past()
	if asks("paths") && hasPast {
		c.Scopes = append(c.Scopes, past)
	}
	if (len(c.Files) > 1 || pcapfile.IsFolder(c.Files[0])) && !c.Exact {
		c.Scopes = append(c.Scopes, request.Scope.Surroundings())
	}
}

func wantsOf(kind query.Kind, request query.Request, page, accounts bool) []record.Want {
	within, ends := request.Filter.Within()
	flows, packets := record.Want{Kind: record.Flows, Within: within, Ends: ends}, record.Want{Kind: record.Packets, Within: within, Ends: ends}
	spans := record.Want{Kind: record.Flows, Within: []netip.Prefix{}}
	needs := request.Filter.Needs().Grouped(request.Group)
	ofPackets := needs.Details || kind.Name == "series" && request.Source == estimate.FromAROMA
	switch {
	case page:
		return []record.Want{flows, packets}
	case slices.Contains(withoutSums, kind.Name):
		return nil
	case kind.Name == "timeline" || kind.Name == "usage" && accounts:
		return []record.Want{spans}
	case ofPackets && kind.Name == "changes": // it finds the halves by the other table's spans
		return []record.Want{spans, packets}
	case ofPackets:
		return []record.Want{packets}
	case needs.Taps: // which it reads depends on how many taps have traffic
		return []record.Want{flows, packets}
	}
	return []record.Want{flows}
}
