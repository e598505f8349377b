package reconcile

import (
	"math"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
)

// Where a host has only a sample of its flows, the sample is calibrated to the host's counters (Deville and Särndal).
// A sum over the host is then its usage, whichever query asks.

// calibration is for a flow that carries some of what its host's counted flows leave.
type calibration struct {
	end record.End // at which the host is; 0 for any other flow
	// variance is that of how the host's traffic divides between its flows.
	variance amounts
}

// carrier is such a flow while it is being calibrated.
type carrier struct {
	*Evidence
	counted                amounts // what it has of its own, if it is counted
	least, value, variance amounts // beyond that
}

// calibrate shares the rest of a host out. A flow between two accounted hosts is left as it is, since it cannot suit both.
func (s *Survey) calibrate(h *hostBook, direction report.Direction, flows []Evidence, rest *Size) {
	end, goal := endOf[direction], amounts{rest.Packets.Value, rest.Bytes.Value}
	var carriers []carrier
	trust := s.trustInKept(h, end, goal[inPackets])
	for _, flow := range h.flows {
		d, e := &s.Files[flow], &flows[flow]
		switch {
		case e.Packets.Value <= 0:
		case d.accounted != end && !d.Counted:
			goal[inPackets] -= e.Packets.Value
			goal[inBytes] -= e.Bytes.Value
		case d.accounted != end:
		case !d.Counted:
			carriers = append(carriers, sampledCarrier(e, trust))
		case d.keptFor&end != 0:
			carriers = append(carriers, s.keptCarrier(e, trust*(math.Exp2(float64(h.level))-1)))
		}
	}
	if !shareRest(carriers, goal, inPackets) || !shareRest(carriers, goal, inBytes) {
		return
	}
	for i := range carriers {
		carriers[i].settle(end, goal, rest)
	}
}

// trustInKept weighs the kept flows against the picks and hits, by the variance that each gives a small flow.
func (s *Survey) trustInKept(h *hostBook, end record.End, packets float64) float64 {
	kept := 0.0
	for _, flow := range h.flows {
		if s.Files[flow].keptFor&end != 0 {
			kept++
		}
	}
	if kept == 0 {
		return 0
	}
	unit := max(1, min(s.Rate, s.hitUnit()))
	return unit / (unit + packets/kept)
}

func sampledCarrier(e *Evidence, trustInKept float64) carrier {
	const shortestFrame = 20 // an IP header
	c, share := carrier{Evidence: e}, 1-(1-e.sure)*trustInKept
	c.least[inPackets] = min(e.Packets.Value, max(e.least, 1))
	c.least[inBytes] = shortestFrame * c.least[inPackets]
	for which, f := range e.figures() {
		c.value[which] = share * f.Value
		c.variance[which] = f.Variance
	}
	return c
}

// keptCarrier stands for so many flows like itself, unless it is so large that those would have shown themselves.
func (s *Survey) keptCarrier(e *Evidence, others float64) carrier {
	c := carrier{Evidence: e}
	others *= max(1-s.sureness(e.Packets.Value), 1e-6)
	for which, f := range e.figures() {
		c.counted[which] = f.Value
		c.value[which] = others * f.Value
		c.variance[which] = c.value[which] * c.value[which]
	}
	return c
}

// shareRest moves the carriers' values to a goal, each in proportion to its variance. What their lower limits keep from
// that is then made up in proportion. It reports whether the goal can be reached.
func shareRest(carriers []carrier, goal amounts, which int) bool {
	gap, slack := goal[which], 0.0
	for i := range carriers {
		gap -= carriers[i].value[which]
		slack += carriers[i].variance[which]
	}
	room, excess := goal[which], 0.0
	for i := range carriers {
		c := &carriers[i]
		before := c.value[which]
		if slack > 0 {
			c.value[which] += gap * c.variance[which] / slack
		}
		// A part of the first value stays, so that something is left to scale.
		c.value[which] = max(c.value[which], c.least[which]+before*1e-6)
		room -= c.least[which]
		excess += c.value[which] - c.least[which]
	}
	if room < 0 || excess <= 0 {
		return false
	}
	for i := range carriers {
		c := &carriers[i]
		before := max(c.Evidence.figures()[which].Value-c.counted[which], 0)
		c.value[which] = c.least[which] + (c.value[which]-c.least[which])*room/excess
		moved := c.value[which] - before
		if c.counted[which] > 0 {
			c.variance[which] = 0
		}
		c.variance[which] = max(c.variance[which], moved*moved)
	}
	return true
}

// settle gives the flow its part of the rest, and of the doubt about the rest.
func (c *carrier) settle(end record.End, goal amounts, rest *Size) {
	for which, f := range c.figures() {
		whole, part := rest.figures()[which], c.value[which]/max(goal[which], 1)
		if c.counted[which] == 0 {
			*f = interval.Figure{}
		}
		f.Add(interval.Figure{Value: c.value[which], Variance: part * whole.Variance, Below: part * whole.Below, Above: part * whole.Above})
	}
	c.calibration = calibration{end, c.variance}
}
