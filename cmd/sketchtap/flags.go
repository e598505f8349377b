package main

import (
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/internal/service/outfile"
	"github.com/sketchtap/sketchtap/packet"
)

func formatFlag(flags *pflag.FlagSet) *render.Format {
	format := render.AsTable
	flags.Var(&format, "format", "how to print the result")
	return &format
}

func forceFlag(flags *pflag.FlagSet, guard *outfile.Guard) {
	flags.BoolVar(&guard.Force, "force", false, "overwrite even an input, or a file of another kind")
}

func directoryFlags(flags *pflag.FlagSet, names, systems, countries *string) {
	flags.StringVar(names, "names", "", "label your own prefixes from this CSV `file` of prefixes and names, with dates from and until if they change")
	flags.StringVar(systems, "asn-db", "", "take AS numbers from this MMDB `file`")
	flags.StringVar(countries, "country-db", "", "take countries from this MMDB `file`")
}

// samplingFlags set the sampler and the profile.
func samplingFlags(flags *pflag.FlagSet, o *dataplane.Options) {
	flags.StringVar(&o.Sampler, "sampler", o.Sampler, "sketchflow, stride or random")
	flags.IntVar(&o.Rate, "rate", o.Rate, "sample one frame in this many")
	flags.Uint64Var(&o.SamplerSeed, "sampler-seed", 0, "make the sampler repeatable (an agent's is random if 0)")
	flags.Var(keyValue{&o.Profile.Key}, "key", "what tells flows apart")
	flags.IntVar(&o.Profile.Slots, "slots", o.Profile.Slots, "slots in each AROMA sample, a power of two")
	flags.StringVar(&o.Profile.Hash, "hash", o.Profile.Hash, "nh, or crc in a network with a Tofino; the same on all agents")
	flags.Uint64Var(&o.Profile.Seed, "seed", o.Profile.Seed, "key of the hashes; the same on all agents")
	flags.DurationVar(&o.Profile.Epoch, "epoch", o.Profile.Epoch, "time that one Report covers")
}

// measureFlags are those of everything that runs the packet path.
func measureFlags(flags *pflag.FlagSet, o *dataplane.Options) {
	samplingFlags(flags, o)
	flags.BoolVar(&o.Decap, "decap", false, "measure the innermost IP header of tunnels")
	o.Accounting = new(dataplane.Accounting)
	accountFlags(flags, o.Accounting)
	s := &o.Sketches
	flags.Var(sketchList{s}, "sketch", "also keep any of lss, jellyfish, countmin and kmv, separated by commas")
	flags.Var(unitValue{&s.Bytes}, "value", "what LSS and Jellyfish count")
	flags.IntVar(&s.Threshold, "subflow-packets", s.Threshold, "the most packets in a subflow")
	flags.DurationVar(&s.Timeout, "subflow-timeout", s.Timeout, "the longest that a subflow waits")
	flags.IntVar(&s.Window.Flows, "window-flows", s.Window.Flows, "close an LSS or Jellyfish window early at this many flows")
	flags.IntVar(&s.Window.Clusters, "clusters", s.Window.Clusters, "their clusters of sizes")
	flags.Float64Var(&s.Window.Buckets, "buckets", s.Window.Buckets, "their buckets for each flow")
	flags.IntVar(&s.Width, "countmin-width", s.Width, "Count-Min columns to send, as an even share")
	flags.IntVar(&s.K, "kmv-size", s.K, "KMV's k")
	flags.StringVar(&o.Vector, "vector", o.Vector, "auto, avx512, avx2 or portable")
}

type keyValue struct {
	*packet.KeyKind
}

func (keyValue) Type() string { return "flow|src|dst|pair" }

func (k keyValue) Set(name string) (err error) {
	*k.KeyKind, err = packet.ParseKeyKind(name)
	return err
}

// parameterValue keeps each text that a flag was given. Its own value is the last.
type parameterValue []string

func (*parameterValue) Type() string { return "string" }

func (p *parameterValue) String() string { return strings.Join((*p)[max(0, len(*p)-1):], "") }

func (p *parameterValue) Set(text string) error {
	*p = append(*p, text)
	return nil
}

// warnOfUTC is for a user whose own clock shows another time.
func warnOfUTC(command *cobra.Command, request query.Request) {
	zone := time.Now().Format("-07:00")
	if request.AssumedUTC == "" || zone == "+00:00" {
		return
	}
	if command.Flags().Changed("month") {
		zone = "--zone and its name, such as Europe/Berlin"
	}
	command.PrintErrf("note: %q is read as UTC; for your own zone add %s\n", request.AssumedUTC, zone)
}

// parameterFlags adds the parameters of queries, and returns a way to read those that were given.
func parameterFlags(flags *pflag.FlagSet, takes func(name string) bool, help func(query.Parameter) string) func() url.Values {
	own := pflag.NewFlagSet("", pflag.ContinueOnError)
	own.SortFlags = false
	for _, parameter := range query.Parameters {
		switch {
		case !takes(parameter.Name):
		case parameter.IsSwitch:
			own.Bool(parameter.Name, false, help(parameter))
		default:
			own.Var(new(parameterValue), parameter.Name, help(parameter))
		}
	}
	flags.AddFlagSet(own)
	return func() url.Values {
		values := url.Values{}
		own.VisitAll(func(flag *pflag.Flag) {
			if given, ok := flag.Value.(*parameterValue); ok && flag.Changed && query.Accumulates(flag.Name) {
				values[flag.Name] = *given
			} else if flag.Changed {
				values.Set(flag.Name, flag.Value.String())
			}
		})
		return values
	}
}
