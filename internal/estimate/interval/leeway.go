package interval

// Leeway is how much less or more something may be, for reasons other than chance.
type Leeway struct {
	Below, Above float64
}

func (l *Leeway) Add(other Leeway) { l.Below, l.Above = l.Below+other.Below, l.Above+other.Above }

func (l *Leeway) Widen(other Leeway) {
	l.Below, l.Above = max(l.Below, other.Below), max(l.Above, other.Above)
}

func (l Leeway) Times(factor float64) Leeway { return Leeway{l.Below * factor, l.Above * factor} }

func (f *Figure) Allow(share Leeway) {
	f.Below, f.Above = f.Below+f.Value*share.Below, f.Above+f.Value*share.Above
}
