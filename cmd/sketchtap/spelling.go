package main

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sketchtap/sketchtap/internal/agent"
	"github.com/sketchtap/sketchtap/internal/service/spelling"
)

// respelling turns what was typed into what a flag's own Set takes. Its error follows "is not".
type respelling func(text string) (string, error)

func printed[T int64 | uint64 | float64 | bool](read func(string) (T, error)) respelling {
	return func(text string) (string, error) {
		value, err := read(text)
		return fmt.Sprint(value), err
	}
}

func oneOf(choices ...string) respelling {
	return func(text string) (string, error) { return spelling.Choice(text, choices...) }
}

func lowerCase(text string) (string, error) { return strings.ToLower(strings.TrimSpace(text)), nil }

// withPort leaves alone a URL, if the flag takes one, and the empty text that turns a flag off.
func withPort(usual int, takesURL bool) respelling {
	return func(text string) (string, error) {
		if scheme, rest, isURL := strings.Cut(text, "://"); isURL && takesURL {
			return strings.ToLower(scheme) + "://" + rest, nil
		}
		host, path, hasPath := strings.Cut(text, "/")
		if text == "" || takesURL && strings.ContainsAny(text, "@,") {
			return text, nil
		} else if !takesURL || !hasPath {
			return spelling.HostPort(text, usual)
		}
		host, err := spelling.HostPort(host, usual)
		return host + "/" + path, err
	}
}

var respellByName = map[string]respelling{
	"rate": printed(spelling.Rate), "slots": printed(spelling.BinaryCount), "countmin-width": printed(spelling.BinaryCount), "descriptors": printed(spelling.BinaryCount),
	"sampler": lowerCase, "hash": lowerCase, "key": lowerCase, "vector": lowerCase, "format": lowerCase, "sketch": lowerCase, "query": lowerCase, "webhook-format": lowerCase,
	"value": oneOf("packets", "bytes"), "subflows": oneOf("local", "publish"),

	"collector": withPort(4747, true), "url": withPort(4780, true), "listen": withPort(4747, false), "http": withPort(4780, false),
	"metrics": withPort(4781, false), "sflow": withPort(6343, false), "sflow-listen": withPort(6343, false), "ipfix": withPort(4739, false),
	"netflow-listen": withPort(2055, false), "thrift": withPort(9090, false), "bfrt": withPort(50052, false),
	"agent-address": func(text string) (string, error) {
		if address, err := spelling.Address(text); text != "" {
			return address.String(), err
		}
		return "", nil
	},
}

var respellByType = map[string]respelling{
	"int": printed(spelling.Count), "uint64": printed(spelling.Seed), "float64": printed(spelling.Share), "bool": printed(spelling.Switch),
	"duration": func(text string) (string, error) {
		duration, err := spelling.Duration(text)
		return duration.String(), err
	},
	"intSlice": func(text string) (string, error) {
		cpus, err := spelling.CPUs(text)
		list := make([]string, len(cpus))
		for i, cpu := range cpus {
			list[i] = strconv.Itoa(cpu)
		}
		return strings.Join(list, ","), err
	},
}

type respelled struct {
	pflag.Value
	respell respelling
}

func (r respelled) Set(text string) error {
	usual, err := r.respell(text)
	if err != nil {
		return fmt.Errorf("it is not %w", err)
	}
	return r.Value.Set(usual)
}

type respelledList struct {
	respelled
	pflag.SliceValue
}

// acceptUsualSpellings makes every command and flag take what people type, also from a config file.
func acceptUsualSpellings(root *cobra.Command) {
	cobra.EnableCaseInsensitive = true
	var visit func(*cobra.Command)
	visit = func(command *cobra.Command) {
		command.Flags().VisitAll(respell)
		command.PersistentFlags().VisitAll(respell)
		for _, sub := range command.Commands() {
			visit(sub)
		}
	}
	visit(root)
	root.SetGlobalNormalizationFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		return pflag.NormalizedName(strings.ReplaceAll(strings.ToLower(name), "_", "-"))
	})
}

func respell(flag *pflag.Flag) {
	list, isList := flag.Value.(pflag.SliceValue)
	how := respellByName[flag.Name]
	if flag.Name == "input" && isList {
		how = agent.CompleteInput
	} else if how == nil {
		how = respellByType[flag.Value.Type()]
	}
	if how == nil {
		return
	}
	if flag.DefValue == "0s" || flag.DefValue == "[]" { // help knows these for no default only on pflag's own types
		flag.DefValue = ""
	}
	wrapped := respelled{flag.Value, how}
	if flag.Value = wrapped; isList {
		flag.Value = respelledList{wrapped, list}
	}
}
