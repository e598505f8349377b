// Package configfile sets a command's flags from a YAML file whose keys are the flags' names.
package configfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/sketchtap/sketchtap/internal/service/spelling"
)

const maxSize = 1 << 20

// list is a flag that may be given more than once.
type list interface {
	GetSlice() []string
}

// MappingList is the Type of a flag whose values are YAML mappings, as text. Its key may be in the plural.
const MappingList = "mapping"

// commandOnly flags say what to do, rather than how.
var commandOnly = []string{"config", "check", "dump", "help"}

// Load sets the flags that the file names, except those given on the command line.
func Load(flags *pflag.FlagSet, path string) error { return LoadOnly(flags, path) }

// LoadOnly is Load for some keys, which passes over the others. With none it takes all.
func LoadOnly(flags *pflag.FlagSet, path string, keys ...string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxSize+1))
	if err == nil && len(data) > maxSize {
		err = errors.New("it is too large for a configuration")
	}
	if err == nil {
		err = apply(flags, data, keys...)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

func apply(flags *pflag.FlagSet, data []byte, keys ...string) error {
	text, err := spelling.UTF8(data)
	if err != nil {
		return err
	}
	var document, second yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
		return nil
	} else if err != nil {
		return explain(err, text)
	}
	if err := decoder.Decode(&second); err != nil && !errors.Is(err, io.EOF) {
		return explain(err, text)
	} else if err == nil && second.Content[0].Tag != "!!null" {
		return fmt.Errorf("line %d: a second document starts", second.Line)
	}
	settings := document.Content[0]
	if settings.Kind != yaml.MappingNode && settings.Tag != "!!null" {
		settings.Value = withoutSecret(settings.Value)
		return fmt.Errorf("line %d: expected lines of the form key: value, with a space behind the colon, and not %.60q", settings.Line, settings.Value)
	}
	seen := map[string]int{}
	for pair := range slices.Chunk(settings.Content, 2) {
		key := pair[0]
		key.Value = string(flags.GetNormalizeFunc()(flags, key.Value))
		if one := flags.Lookup(strings.TrimSuffix(key.Value, "s")); one != nil && one.Value.Type() == MappingList {
			key.Value = one.Name
		}
		if len(keys) > 0 && !slices.Contains(keys, key.Value) {
			continue
		}
		if first, twice := seen[key.Value]; twice {
			return fmt.Errorf("line %d: %q was set on line %d already", key.Line, key.Value, first)
		}
		seen[key.Value] = key.Line
		if err := set(flags, key.Value, pair[1]); err != nil {
			return fmt.Errorf("line %d: %w", key.Line, err)
		}
	}
	return nil
}

func set(flags *pflag.FlagSet, name string, node *yaml.Node) error {
	flag := flags.Lookup(name)
	switch {
	case flag == nil || slices.Contains(commandOnly, name):
		return fmt.Errorf("unknown key %q%s", withoutSecret(name), suggest(flags, name))
	case flag.Changed || node.Tag == "!!null":
		return nil
	}
	values := []*yaml.Node{node}
	if _, repeats := flag.Value.(list); repeats && node.Kind == yaml.SequenceNode {
		values = node.Content
	}
	for _, value := range values {
		if value.Alias != nil {
			value = value.Alias
		}
		if value.Kind == yaml.MappingNode && flag.Value.Type() == MappingList {
			value.Anchor = ""
			text, err := yaml.Marshal(value)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			value = &yaml.Node{Kind: yaml.ScalarNode, Value: string(text) + "\n"}
		}
		if value.Kind != yaml.ScalarNode {
			return fmt.Errorf("%s takes a plain value; put it in quotes if it has a bracket or a colon and a space", name)
		}
		text := value.Value
		if text == Hidden && isSecret(flag) {
			return fmt.Errorf("%s is %s, as --dump leaves it; put the real value back", name, Hidden)
		}
		if yes, err := spelling.Switch(text); err == nil && flag.Value.Type() == "bool" {
			text = fmt.Sprint(yes)
		}
		if err := flags.Set(name, text); err != nil {
			return fmt.Errorf("%s cannot be %q: %w", name, text, errors.Unwrap(err))
		}
	}
	return nil
}

func suggest(flags *pflag.FlagSet, name string) (hint string) {
	closest := 3
	flags.VisitAll(func(flag *pflag.Flag) {
		if d := distance(strings.ToLower(name), flag.Name); d < closest && !slices.Contains(commandOnly, flag.Name) {
			closest, hint = d, fmt.Sprintf("; did you mean %q?", flag.Name)
		}
	})
	return hint
}

// distance is Levenshtein's.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

// Dump writes every setting as a file that Load reads.
func Dump(w io.Writer, flags *pflag.FlagSet) error {
	settings := &yaml.Node{Kind: yaml.MappingNode}
	flags.VisitAll(func(flag *pflag.Flag) {
		if slices.Contains(commandOnly, flag.Name) {
			return
		}
		scalar := func(text string) *yaml.Node {
			node := &yaml.Node{Kind: yaml.ScalarNode, Value: hide(flag, text)}
			if strings.HasPrefix(flag.Value.Type(), "string") {
				node.Tag = "!!str"
			}
			return node
		}
		value := scalar(flag.Value.String())
		if items, repeats := flag.Value.(list); repeats {
			value = &yaml.Node{Kind: yaml.SequenceNode, Style: yaml.FlowStyle}
			for _, item := range items.GetSlice() {
				value.Content = append(value.Content, scalar(item))
			}
		}
		settings.Content = append(settings.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: flag.Name}, value)
	})
	return yaml.NewEncoder(w).Encode(settings)
}
