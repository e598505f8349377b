package main

import (
	"net/url"

	"github.com/spf13/pflag"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/render"
	"github.com/sketchtap/sketchtap/packet"
)

func formatFlag(flags *pflag.FlagSet) *render.Format {
	format := render.AsTable
	flags.Var(&format, "format", "how to print the result")
	return &format
}

// measureFlags are those of everything that runs the packet path.
func measureFlags(flags *pflag.FlagSet, o *dataplane.Options) {
	flags.StringVar(&o.Sampler, "sampler", o.Sampler, "sketchflow, stride or random")
	flags.IntVar(&o.Rate, "rate", o.Rate, "sample one frame in this many")
	flags.Uint64Var(&o.SamplerSeed, "sampler-seed", 0, "make the sampler repeatable (an agent's is random if 0)")
	flags.Var(keyValue{&o.Profile.Key}, "key", "what tells flows apart")
	flags.BoolVar(&o.Decap, "decap", false, "measure the innermost IP header of tunnels")
	flags.IntVar(&o.Profile.Slots, "slots", o.Profile.Slots, "slots in each AROMA sample, a power of two")
	flags.Uint64Var(&o.Profile.Seed, "seed", o.Profile.Seed, "key of the hashes; the same on all agents")
	flags.DurationVar(&o.Profile.Epoch, "epoch", o.Profile.Epoch, "time that one Report covers")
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

// parameterFlags adds a query's parameters, and returns a way to read those that were given.
func parameterFlags(flags *pflag.FlagSet) func() url.Values {
	own := pflag.NewFlagSet("", pflag.ContinueOnError)
	own.Int("top", 10, "rows to list")
	own.String("last", "", "the `duration` up to now, such as 5m (default: all that is stored)")
	own.String("from", "", "start `time`: RFC 3339, or Unix seconds")
	own.String("to", "", "end `time`")
	flags.AddFlagSet(own)
	return func() url.Values {
		values := url.Values{}
		own.VisitAll(func(flag *pflag.Flag) {
			if flag.Changed {
				values.Set(flag.Name, flag.Value.String())
			}
		})
		return values
	}
}
