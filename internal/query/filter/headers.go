package filter

import (
	"math"
	"strconv"
	"strings"

	"github.com/sketchtap/sketchtap/internal/traffic"
)

const knownHeaderBytes = "of header bytes, only TCP's flags and the marks of fragments are kept, as in: flags syn, or tcp[tcpflags] & tcp-syn != 0"

// headerTest reads tcpdump's idioms for TCP's flags and for fragments. It returns nil if none comes next.
func (p *parser) headerTest() (x *expression) {
	switch {
	case p.takePhrase("ip[6:2] & 0x3fff != 0"):
		x = all(ipv4(), protocols["fragment"]())
	case p.takePhrase("ip6[6] = 44"):
		x = all(not(ipv4()), protocols["fragment"]())
	case p.take("tcp[tcpflags]", "tcp[13]") != "":
		x = all(ipv4(), p.flagsTest())
	case p.takePhrase("( ip6[6] = 6 and ip6[53]"):
		x = all(not(ipv4()), p.flagsTest())
		if p.take(")") == "" {
			return p.fail(p.words[0], "expected a closing bracket before %v", p.words[0])
		}
	default:
		return nil
	}
	p.last = qualifiers{}
	return x
}

// takePhrase consumes the next words if they are exactly these.
func (p *parser) takePhrase(phrase string) bool {
	count := 0
	for keyword := range strings.FieldsSeq(phrase) {
		if count == len(p.words) || p.words[count].keyword() != keyword {
			return false
		}
		count++
	}
	p.words = p.words[count:]
	return true
}

// flagsTest reads what follows the byte, such as "& (tcp-syn|tcp-ack) = tcp-syn".
func (p *parser) flagsTest() *expression {
	x := &expression{Test: traffic.HasFlags, Low: math.MaxUint8}
	if p.take("&") != "" {
		x.Low = p.flagBits()
	}
	sign := p.take("=", "!=")
	if sign == "" {
		return p.fail(p.words[0], "expected \"=\" or \"!=\", and not %v", p.words[0])
	}
	x.High = p.flagBits()
	if sign == "!=" {
		return all(protocols["tcp"](), not(x))
	}
	return x
}

func (p *parser) flagBits() uint32 {
	if p.take("(") == "" {
		return p.flagValue()
	}
	bits := p.flagValue()
	for p.take("|") != "" {
		bits |= p.flagValue()
	}
	if p.take(")") == "" {
		p.fail(p.words[0], "expected \"|\" or a closing bracket before %v", p.words[0])
	}
	return bits
}

func (p *parser) flagValue() uint32 {
	w := p.next()
	number, err := strconv.ParseUint(w.keyword(), 0, 8)
	if err == nil {
		return uint32(number)
	}
	named := readFlags(w.keyword(), false)
	if named == nil {
		p.fail(w, "%v is not a TCP flag such as tcp-syn, or a number up to 255", w)
		return 0
	}
	return named.High
}
