package p4

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// ErrProgram is wrapped where a switch runs a program that does not include sketchtap.p4.
var ErrProgram = errors.New("a different program is loaded")

// ownerRegister marks an instance of SketchtapIngress.
const ownerRegister = "owner_v1"

// running is the bit of that register which turns the measuring on.
const running = 1

// program is what matters of the compiler's JSON.
type program struct {
	Source    string `json:"program"`
	Registers []struct {
		Name string `json:"name"`
		Size int    `json:"size"`
	} `json:"register_arrays"`
	Pipelines []struct {
		Tables []struct {
			Name string `json:"name"`
		} `json:"tables"`
	} `json:"pipelines"`
	Calculations []struct {
		Name      string `json:"name"`
		Algorithm string `json:"algo"`
	} `json:"calculations"`
	Actions []struct {
		Primitives []primitive `json:"primitives"`
	} `json:"actions"`

	prefix string // of every name within SketchtapIngress
}

type primitive struct {
	Parameters []struct {
		Value json.RawMessage `json:"value"`
	} `json:"parameters"`
	Source struct {
		File string `json:"filename"`
	} `json:"source_info"`
}

// readProgram checks that the switch can measure with the profile.
func readProgram(description []byte, profile report.Profile) (*program, error) {
	p := &program{}
	if err := json.Unmarshal(description, p); err != nil {
		return nil, fmt.Errorf("%w, or none: %w", ErrProgram, err)
	}
	instances := 0
	for _, register := range p.Registers {
		if prefix, found := strings.CutSuffix(register.Name, "."+ownerRegister); found {
			p.prefix, instances = prefix+".", instances+1
		}
	}
	if instances != 1 {
		return nil, fmt.Errorf("%w: %q has %d instances of this version's SketchtapIngress, not 1", ErrProgram, p.Source, instances)
	}
	hash := packet.NH
	if p.hasTable("hashing.crc_key") {
		hash = packet.CRC
	}
	switch slots := p.size("bank0.flows.cells") / slotCells; {
	case hash != profile.Hash:
		return nil, fmt.Errorf("%w: the program was compiled for --hash %s, not %s (see SKETCHTAP_CRC)", report.ErrProfile, hash, profile.Hash)
	case hash == packet.CRC && len(p.customCRCs()) == 0:
		return nil, fmt.Errorf("%w: %q has no CRCs that come from hash_crc.p4", ErrProgram, p.Source)
	case slots != profile.Slots:
		return nil, fmt.Errorf("%w: the program was compiled for --slots %d, not %d (see SKETCHTAP_SLOTS)", report.ErrProfile, slots, profile.Slots)
	}
	return p, nil
}

// size is 0 for a register that the program lacks.
func (p *program) size(name string) int {
	for _, register := range p.Registers {
		if register.Name == p.prefix+name {
			return register.Size
		}
	}
	return 0
}

func (p *program) hasTable(name string) bool {
	for _, pipeline := range p.Pipelines {
		for _, table := range pipeline.Tables {
			if table.Name == p.prefix+name {
				return true
			}
		}
	}
	return false
}

// customCRCs are ours to set up. The compiler makes up their names, so only the file that uses
// them tells them from those of the surrounding program.
func (p *program) customCRCs() (names []string) {
	used := map[string]bool{}
	for _, action := range p.Actions {
		for _, call := range action.Primitives {
			for _, parameter := range call.Parameters {
				if strings.HasSuffix(call.Source.File, "hash_crc.p4") {
					used[strings.Trim(string(parameter.Value), `"`)] = true
				}
			}
		}
	}
	for _, c := range p.Calculations {
		if c.Algorithm == "crc32_custom" && used[c.Name] {
			names = append(names, c.Name)
		}
	}
	return names
}
