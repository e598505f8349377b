package report

import "fmt"

// Network merges the Reports of single taps, in any order. It appends each tap's Reports before
// it overlays the taps, so a packet counts once even if two taps put it in different epochs.
type Network struct {
	profile Profile
	taps    []*Report
	index   map[[2]string]int
}

// NewNetwork returns a Network with no taps.
func NewNetwork(profile Profile) *Network {
	return &Network{profile: profile, index: map[[2]string]int{}}
}

// Add merges in the Report of one tap, and leaves it unchanged.
func (n *Network) Add(r *Report) error {
	if err := n.profile.Match(r.Profile); err != nil {
		return err
	}
	if len(r.Taps) != 1 {
		return fmt.Errorf("a Report of %d taps is not that of one", len(r.Taps))
	}
	name := [2]string{r.Taps[0].Agent, r.Taps[0].Input}
	if i, found := n.index[name]; found {
		return n.taps[i].Append(r)
	}
	n.index[name], n.taps = len(n.taps), append(n.taps, r.Clone())
	return nil
}

// Report returns all that was added.
func (n *Network) Report() *Report {
	all := New(n.profile)
	for _, tap := range n.taps {
		_ = all.Overlay(tap) // Add has seen to the profile and the names
	}
	return all
}
