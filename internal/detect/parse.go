package detect

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sketchtap/sketchtap/internal/service/spelling"
)

const maxName = 100

// parse reads a YAML mapping, whose braces may be left out.
func (r *rule) parse(text string) error {
	var document yaml.Node
	if trimmed := strings.TrimSpace(text); !strings.HasPrefix(trimmed, "{") && !strings.Contains(text, "\n") {
		text = "{" + text + "}"
	}
	if err := yaml.Unmarshal([]byte(text), &document); err != nil || len(document.Content) == 0 || document.Content[0].Kind != yaml.MappingNode {
		return fmt.Errorf("%.80q is not of the form {protect: 192.0.2.0/24, max-pps: 20k}; a value with a comma, or with a colon at its end, needs quotes", text)
	}
	var seen []string
	for pair := range slices.Chunk(document.Content[0].Content, 2) {
		key, values := strings.ReplaceAll(strings.ToLower(pair[0].Value), "_", "-"), []*yaml.Node{pair[1]}
		if slices.Contains(seen, key) {
			return fmt.Errorf("%s is given twice", key)
		} else if seen = append(seen, key); key == "protect" && pair[1].Kind == yaml.SequenceNode {
			values = pair[1].Content
		}
		var texts []string
		for _, value := range values {
			if texts = append(texts, value.Value); value.Kind != yaml.ScalarNode {
				return fmt.Errorf("%.40s takes a plain value", key)
			}
		}
		if err := r.set(key, strings.Join(texts, " ")); err != nil {
			return fmt.Errorf("%.40s: %w", key, err)
		}
	}
	switch {
	case len(r.prefixes) == 0:
		return errors.New("it needs protect, with the addresses that it is for")
	case r.pps+r.bps+r.peers == 0:
		return errors.New("it needs max-pps, max-bps or max-peers")
	}
	return nil
}

func (r *rule) set(key, text string) (err error) {
	var number int64
	var choice string
	switch key {
	case "protect":
		return r.protect([]string{text})
	case "filter":
		return r.setFilter(text)
	case "name":
		r.named = true
		if r.name = text; text == "" || len(text) > maxName {
			return fmt.Errorf("it must have 1 to %d bytes", maxName)
		}
	case "direction":
		choice, err = spelling.Choice(text, Inbound, Outbound, "in", "out")
		r.outbound = strings.HasPrefix(choice, "out")
	case "per":
		choice, err = spelling.Choice(text, "host", "prefix")
		r.perPrefix = choice == "prefix"
	case "max-pps":
		number, err = spelling.PerSecond(text, "pps")
		r.pps = float64(number)
	case "max-bps":
		number, err = spelling.PerSecond(text, "bps")
		r.bps = float64(number)
	case "max-peers":
		var peers int
		peers, err = spelling.CountWithin(text, 0, 1e9)
		r.peers = float64(peers)
	default:
		return errors.New("a rule has no such key, only name, protect, direction, per, filter, max-pps, max-bps and max-peers")
	}
	if err != nil {
		return fmt.Errorf("%.40q is not %w", text, err)
	}
	return nil
}
