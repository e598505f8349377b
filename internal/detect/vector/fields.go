package vector

import "github.com/sketchtap/sketchtap/internal/detect/flowspec"

// field is a number that a sample has and a rule can test.
type field struct {
	of func(*Sample) uint16
	in func(*flowspec.Rule) *flowspec.Ranges
}

var (
	protocolField = field{
		func(s *Sample) uint16 { return uint16(s.Proto) },
		func(r *flowspec.Rule) *flowspec.Ranges { return &r.Protocol },
	}
	sourcePortField = field{
		func(s *Sample) uint16 { return s.SrcPort },
		func(r *flowspec.Rule) *flowspec.Ranges { return &r.SourcePort },
	}
	destinationPortField = field{
		func(s *Sample) uint16 { return s.DstPort },
		func(r *flowspec.Rule) *flowspec.Ranges { return &r.DestinationPort },
	}
	lengthField = field{
		func(s *Sample) uint16 { return s.Length },
		func(r *flowspec.Rule) *flowspec.Ranges { return &r.PacketLength },
	}
)

// split makes two rules of one. It reports false if either would be empty or too long.
func (f field) split(rule flowspec.Rule, r flowspec.Range) (inside, outside flowspec.Rule, ok bool) {
	within, beyond := f.in(&rule).Split(r)
	inside = rule
	*f.in(&inside) = within
	outside = rule
	*f.in(&outside) = beyond
	return inside, outside, len(within) > 0 && len(beyond) > 0 && len(beyond) <= flowspec.MaxRanges
}

func (c class) hasPorts() bool { return c.shape != fragments && (c.proto == tcp || c.proto == udp) }

// names are the fields whose values name something, such as a service.
func (c class) names() []field {
	switch {
	case c.shape == rareProtocols:
		return []field{protocolField}
	case c.hasPorts():
		return []field{destinationPortField, sourcePortField}
	}
	return nil
}
