// Package filter reads filters in tcpdump's words, and a few of our own. docs/filters.md describes them.
package filter

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sketchtap/sketchtap/internal/traffic"
)

// Limits on a filter, which every sampled packet is compared with.
const (
	MaxLength = 4096 // bytes
	MaxDepth  = 32   // of brackets and negations
)

type expression = traffic.Expression

// qualifiers are the words before a value. As in tcpdump, a value with none has those of the one before.
type qualifiers struct {
	protocol, direction, kind string
}

// parser keeps its first mistake, and from then on is at the end.
type parser struct {
	text  string
	words []word
	depth int
	last  qualifiers
	err   *Error
}

// Parse returns nil for a filter with no words, which picks everything.
func Parse(text string) (*traffic.Expression, *Error) {
	if len(text) > MaxLength {
		return nil, mistake(text, word{at: MaxLength}, fmt.Sprintf("a filter may have at most %d bytes", MaxLength))
	}
	words, err := split(text)
	if len(words) <= 1 {
		return nil, err
	}
	p := &parser{text: text, words: words}
	x := p.list()
	if p.peek() == ")" {
		p.fail(p.words[0], "this bracket closes none")
	} else if p.peek() != "" {
		p.fail(p.words[0], "expected \"and\" or \"or\" before %v", p.words[0])
	}
	if p.err != nil {
		return nil, p.err
	}
	return x, nil
}

func (p *parser) fail(at word, format string, about ...fmt.Stringer) *expression {
	for _, thing := range about {
		format = strings.Replace(format, "%v", thing.String(), 1)
	}
	if p.err == nil {
		p.err, p.words = mistake(p.text, at, format), p.words[len(p.words)-1:]
	}
	return all()
}

func (p *parser) peek() string { return p.words[0].keyword() }

func (p *parser) next() word {
	w := p.words[0]
	p.words = p.words[min(1, len(p.words)-1):]
	return w
}

// take consumes the next word if it is one of these.
func (p *parser) take(keywords ...string) string {
	if slices.Contains(keywords, p.peek()) {
		return p.next().keyword()
	}
	return ""
}

func all(operands ...*expression) *expression {
	return &expression{Test: traffic.All, Operands: operands}
}

func either(operands ...*expression) *expression {
	return &expression{Test: traffic.Any, Operands: operands}
}

func not(operand *expression) *expression {
	return &expression{Test: traffic.Not, Operands: []*expression{operand}}
}

// list binds "and" and "or" alike, from the left, as tcpdump does.
func (p *parser) list() *expression {
	x := p.term()
	for joint := p.take("and", "or"); joint != ""; joint = p.take("and", "or") {
		test := map[string]traffic.Test{"and": traffic.All, "or": traffic.Any}[joint]
		if x.Test != test {
			x = &expression{Test: test, Operands: []*expression{x}}
		}
		x.Operands = append(x.Operands, p.term())
	}
	return x
}

func (p *parser) term() *expression {
	header := p.headerTest()
	if header != nil {
		return header
	}
	opening := p.words[0]
	if p.take("not", "(") == "" {
		return p.primitive()
	}
	if p.depth++; p.depth > MaxDepth {
		return p.fail(opening, fmt.Sprintf("brackets and negations may be at most %d deep", MaxDepth))
	}
	defer func() { p.depth-- }()
	if opening.keyword() == "not" {
		return not(p.term())
	}
	before, x := p.last, p.list()
	if p.last = before; p.peek() == "" {
		p.fail(opening, "this bracket is not closed")
	} else if p.take(")") == "" {
		p.fail(p.words[0], "expected \"and\", \"or\" or a closing bracket before %v", p.words[0])
	}
	return x
}

func (p *parser) endsTerm() bool { return slices.Contains([]string{"", "and", "or", ")"}, p.peek()) }

func (p *parser) primitive() *expression {
	var q qualifiers
	if _, known := protocols[p.peek()]; known {
		if q.protocol = p.next().keyword(); p.endsTerm() {
			p.last = qualifiers{}
			return protocols[q.protocol]()
		}
	}
	if q.direction = p.take("src", "dst"); q.direction != "" && len(p.words) > 2 {
		other := map[string]string{"src": "dst", "dst": "src"}[q.direction]
		if p.words[1].keyword() == other && slices.Contains([]string{"and", "or"}, p.peek()) {
			q.direction = p.next().keyword()
			p.next()
		}
	}
	kind := p.words[0]
	if q.kind = p.take(kinds...); q.direction != "" && q.kind != "" && !hasEnds(q.kind) {
		return p.fail(kind, "%v is of the whole packet, and takes no src or dst", kind)
	}
	switch {
	case q == qualifiers{}:
		return p.value(p.last)
	case q.kind == "vlan" && p.endsTerm():
		p.last = qualifiers{}
		return q.apply(&expression{Test: traffic.HasVLAN, Low: 1, High: maxVLAN})
	}
	if p.last = q; p.peek() == "(" || p.peek() == "not" { // such as: host (a or b)
		return p.term()
	}
	return p.value(q)
}

// apply puts a test on the ends, and under the protocol, that the qualifiers name.
func (q qualifiers) apply(x *expression) *expression {
	if hasEnds(q.kind) {
		source := *x
		source.Source = true
		x = map[string]*expression{"src": &source, "dst": x, "and": all(&source, x), "or": either(&source, x), "": either(&source, x)}[q.direction]
	}
	if q.protocol != "" {
		return all(protocols[q.protocol](), x)
	}
	return x
}

// Resembles reports whether a text reads as a filter.
func Resembles(text string) bool {
	x, _ := Parse(text)
	return x != nil
}
