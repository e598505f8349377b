package estimate

import (
	"fmt"

	"github.com/sketchtap/sketchtap/report"
)

var etherTypeNames = map[uint16]string{
	0x0800: "IPv4, without its header", 0x86DD: "IPv6, without its header", 0x0806: "ARP", 0x8035: "RARP", 0x8808: "flow control", 0x8809: "LACP",
	0x8847: "MPLS of neither IP nor Ethernet", 0x8863: "PPPoE discovery", 0x8864: "PPPoE control", 0x888E: "802.1X", 0x8892: "PROFINET",
	0x88A4: "EtherCAT", 0x88B8: "GOOSE", 0x88CC: "LLDP", 0x88E5: "encrypted MACsec", 0x88F7: "PTP", 0x8902: "802.1ag",
	0x8906: "FCoE", 0x8915: "RoCE", 0x894F: "NSH",
}

// ForeignNotes are for taps at which so much is not IP that the cause may be a tag that we do not know.
func ForeignNotes(taps []report.Tap) []string {
	var named []string
	for i := range taps {
		tap := &taps[i]
		if tap.NonIP == 0 || 5*tap.NonIP < tap.Frames {
			continue
		}
		what := ""
		switch most := tap.Foreign.Commonest(); {
		case most.Frames == 0:
		case most.EtherType == 0:
			what = ", mostly 802.3 with LLC, as spanning tree is"
		case etherTypeNames[most.EtherType] != "":
			what = fmt.Sprintf(", mostly EtherType 0x%04x, %s", most.EtherType, etherTypeNames[most.EtherType])
		default:
			what = fmt.Sprintf(", mostly EtherType 0x%04x", most.EtherType)
		}
		named = append(named, fmt.Sprintf("%q (%.0f%%%s)", tap.Agent, 100*float64(tap.NonIP)/float64(tap.Frames), what))
	}
	if named == nil {
		return nil
	}
	return []string{"many frames are not IP, and so in no flow, at " + ListNames(named)}
}
