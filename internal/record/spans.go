package record

import (
	"cmp"
	"slices"
)

// heldRecords is how many records EachSpan holds at a time, unless one span has more.
const heldRecords = 1 << 18

// EachSpan visits every span in order of time, with those of its records that are wanted. visit keeps neither
// routes nor records.
func (s *Set) EachSpan(wanted func(*Routes, *Record) bool, visit func(span *Span, routes *Routes, records []Record)) error {
	inSpan := make([]int, len(s.Spans))
	ofPart := make([][2]int, len(s.Parts)) // its first span, and one more than its last
	for i, part := range s.Parts {
		ofPart[i][0] = len(s.Spans)
		err := part(func(_ *Routes, page []Record) {
			for j := range page {
				span := int(page[j].Span)
				inSpan[span]++
				ofPart[i] = [2]int{min(ofPart[i][0], span), max(ofPart[i][1], span+1)}
			}
		})
		if err != nil {
			return err
		}
	}
	var held Table
	for first, end := 0, 0; first < len(s.Spans); first = end {
		for size := 0; end < len(s.Spans) && (end == first || size+inSpan[end] <= heldRecords); end++ {
			size += inSpan[end]
		}
		held = Table{Records: held.Records[:0]}
		router := NewRouter(&held.Routes)
		for i, part := range s.Parts {
			if ofPart[i][0] >= end || ofPart[i][1] <= first {
				continue
			}
			err := part(func(routes *Routes, page []Record) {
				before := len(held.Records)
				for j := range page {
					if span := int(page[j].Span); first <= span && span < end && wanted(routes, &page[j]) {
						held.Records = append(held.Records, page[j])
					}
				}
				reroute(held.Records[before:], routes, router)
			})
			if err != nil {
				return err
			}
		}
		s.visitSpans(&held, first, end, visit)
	}
	return nil
}

func (s *Set) visitSpans(held *Table, first, end int, visit func(*Span, *Routes, []Record)) {
	rest := held.Records
	slices.SortFunc(rest, func(a, b Record) int { return cmp.Compare(a.Span, b.Span) })
	for span := first; span < end; span++ {
		count := 0
		for count < len(rest) && int(rest[count].Span) == span {
			count++
		}
		visit(&s.Spans[span], &held.Routes, rest[:count])
		rest = rest[count:]
	}
}
