package interval

// Leeway is how much less or more something may be, for reasons other than chance.
type Leeway struct {
	Below, Above float64
}

// Add is for two causes that can both apply.
func (l *Leeway) Add(other Leeway) { l.Below, l.Above = l.Below+other.Below, l.Above+other.Above }

// Widen is for two causes of which one applies.
func (l *Leeway) Widen(other Leeway) {
	l.Below, l.Above = max(l.Below, other.Below), max(l.Above, other.Above)
}

// Times scales both sides.
func (l Leeway) Times(factor float64) Leeway { return Leeway{l.Below * factor, l.Above * factor} }

// Allow adds a leeway that is a share of the value.
func (f *Figure) Allow(share Leeway) {
	f.Below, f.Above = f.Below+f.Value*share.Below, f.Above+f.Value*share.Above
}
